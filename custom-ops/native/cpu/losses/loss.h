// What the CPU kernels of the losses share: reading labels, and writing terms and gradients under any
// reduction.
#pragma once

#include "common/losses/loss.h"
#include "cpu/simd/math.h"
#include "cpu/simd/memory.h"
#include "cpu/tasks.h"

namespace dragon::DRAGON_ISA {

// The most terms that are summed in float32, a part in each lane, before the sum moves to float64.
inline constexpr int64_t kTermsPerBlock = 2048;

// Takes a block of terms and gives each the gradient that arrives at it.
class TermSink {
 public:
  DRAGON_INLINE TermSink(const LossOutputs& outputs, double divisor)
      : terms_(outputs.reduction == Reduction::kNone ? outputs.loss : nullptr),
        dy_(terms_ ? outputs.dy : nullptr),
        shared_dy_(!terms_ && outputs.dy ? static_cast<float>(*outputs.dy / divisor) : 0) {}

  // Returns d loss / d term.
  template <class Lanes>
  DRAGON_INLINE Vec Put(int64_t index, Vec terms, Lanes lanes) {
    sum_ += Within(lanes, terms);
    if (terms_) Store(terms_ + index, terms, lanes);
    return dy_ ? Load(dy_ + index, lanes) : shared_dy_;
  }

  DRAGON_INLINE double Sum() const { return SumOfLanes(sum_); }

 private:
  float* const terms_;
  const float* const dy_;
  const Vec shared_dy_;
  Vec sum_ = 0.0f;
};

inline void WriteLoss(const LossOutputs& outputs, double sum, double divisor) {
  if (outputs.reduction != Reduction::kNone) *outputs.loss = static_cast<float>(sum / divisor);
}

// Runs a loss with one term per element of x. block(begin, end, writer) returns the sum of its terms.
template <class Block>
double SumOverBlocks(const Context& context, int64_t size, const Block& block) {
  return SumOverRanges(context, size, kTaskSize, [&](int64_t begin, int64_t end) {
    const Writer writer(size);
    double sum = 0;
    for (int64_t i = begin; i < end; i += kTermsPerBlock)
      sum += block(i, std::min(i + kTermsPerBlock, end), writer);
    return sum;
  });
}

// A focal loss's ChannelOf for every position. A whole vector may be loaded from any of them.
struct LabelChannels {
  std::unique_ptr<int32_t[]> channels;
  int64_t positives;
};

template <class Problem, class Label>
int64_t FindChannels(const Problem problem, const Label* labels, int64_t begin, int64_t end,
                     int32_t* channels) {
  // No early exit, so that the compiler can vectorise it.
  int32_t positives = 0, least = 0;
  for (int64_t i = begin; i < end; ++i) {
    const int32_t channel = channels[i] = problem.ChannelOf(ToLabel(labels[i]));
    positives += problem.IsPositive(channel);
    least = channel < least ? channel : least;
  }
  for (int64_t i = begin; least == kBadLabel; ++i) {
    if (channels[i] == kBadLabel) problem.FailOnLabel(Text(labels[i]), i);
  }
  return positives;
}

// Raises on the first bad label.
template <class Problem>
LabelChannels ReadLabels(const Context& context, const Problem& problem) {
  const int64_t count = problem.view.outer * problem.view.inner;
  auto channels = Scratch<int32_t>(count + kLanes);
  std::fill_n(channels.get() + count, kLanes, kIgnoredLabel);
  const int64_t positives = SumOverRanges(context, count, kTaskSize, [&](int64_t begin, int64_t end) {
    const auto find = [&](auto* labels) { return FindChannels(problem, labels, begin, end, channels.get()); };
    if (problem.labels.type == kInt64) return find(static_cast<const int64_t*>(problem.labels.data));
    if (problem.labels.type == kInt32) return find(static_cast<const int32_t*>(problem.labels.data));
    return find(static_cast<const float*>(problem.labels.data));
  });
  return {std::move(channels), positives};
}

template <class Op, Pass kPass, auto kRun>
struct LossKernel {
  explicit LossKernel(const Attributes& attributes) : op(attributes) {}
  void Compute(const Context& context) const { kRun(context, op.Bind(context, kPass)); }

  Op op;
};

// Adds a loss and its gradient op. Both call kRun(context, problem).
template <class Op, auto kRun>
void AddLoss(Registry& registry) {
  registry.Add<LossKernel<Op, Pass::kForward, kRun>>(Op::SignatureOf(Pass::kForward));
  registry.Add<LossKernel<Op, Pass::kGradient, kRun>>(Op::SignatureOf(Pass::kGradient));
}

}  // namespace dragon::DRAGON_ISA
