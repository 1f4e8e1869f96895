// What the losses share. One kernel reads x once and writes the terms, or each block's sum of them, together
// with the gradient. A single block then adds up those sums.
#pragma once

#include "common/losses/loss.h"
#include "cuda/device/reduce.cuh"

namespace dragon::cuda {

// The device memory of a loss's reduction.
struct Tally {
  // The count of positive labels. Null unless the reduction is kValid.
  const unsigned long long* positives;
  // One per block. Null under kNone.
  float* block_sums;

  DRAGON_DEVICE double Divisor(const LossOutputs& outputs) const {
    return outputs.Divisor(positives ? *positives : 0);
  }
};

// Takes one thread's terms and gives each the gradient that arrives at it.
class TermSink {
 public:
  DRAGON_DEVICE TermSink(const LossOutputs& outputs, const Tally& tally)
      : terms_(tally.block_sums ? nullptr : outputs.loss),
        dy_(tally.block_sums ? nullptr : outputs.dy),
        block_sums_(tally.block_sums),
        shared_dy_(block_sums_ && outputs.dy ? *outputs.dy / static_cast<float>(tally.Divisor(outputs)) : 0) {
  }

  // d loss / d term.
  DRAGON_DEVICE Pack<float> Arriving(Span span) const { return dy_ ? Load(dy_, span) : Repeat(shared_dy_); }

  // Lanes past the span's end must be zero.
  DRAGON_DEVICE void Put(Span span, const Pack<float>& terms) {
    if (terms_) Store(terms_, span, terms);
    sum_ += (terms[0] + terms[1]) + (terms[2] + terms[3]);
  }

  // The whole block must call it.
  DRAGON_DEVICE void Close() const {
    if (!block_sums_) return;
    const float sum = ReduceInBlock(sum_, Plus());
    if (threadIdx.x == 0) block_sums_[blockIdx.x] = sum;
  }

 private:
  float* const terms_;
  const float* const dy_;
  float* const block_sums_;
  const float shared_dy_;
  float sum_ = 0;
};

// What an ignored or bad label makes of its terms and their gradients. A kernel cannot raise.
DRAGON_DEVICE float WithoutLabel(int32_t channel) { return channel == kIgnoredLabel ? 0 : nanf(""); }

template <class Problem>
__global__ void CountPositiveLabels(const Problem problem, unsigned long long* positives) {
  unsigned long long count = 0;
  ForEachIndex(problem.view.outer * problem.view.inner,
               [&](int64_t i) { count += problem.IsPositive(problem.ChannelOf(problem.labels[i])); });
  CountInGrid(count, positives);
}

// For Tally::positives. It comes first because the gradient is divided by it.
template <class Problem>
const unsigned long long* CountPositives(Stream& stream, const Problem& problem) {
  if (problem.outputs.reduction != Reduction::kValid) return nullptr;
  unsigned long long* positives = stream.Counter();
  stream.Launch(CountPositiveLabels<Problem>, BlocksFor(problem.view.outer * problem.view.inner), problem,
                positives);
  return positives;
}

// Writes the scalar loss.
void FinishLoss(const Stream& stream, const LossOutputs& outputs, const Tally& tally, int64_t blocks);

// Runs kernel(problem, tally, extras...) for `threads` items of work, and then reduces its terms.
template <class Kernel, class Problem, class... Extras>
void RunLoss(Stream& stream, Kernel kernel, int64_t threads, const Problem& problem,
             const unsigned long long* positives, Extras... extras) {
  const int64_t blocks = BlocksFor(threads);
  const bool reduces = problem.outputs.reduction != Reduction::kNone;
  const Tally tally{positives, reduces ? stream.Scratch<float>(blocks) : nullptr};
  stream.Launch(kernel, blocks, problem, tally, extras...);
  if (reduces) FinishLoss(stream, problem.outputs, tally, blocks);
}

template <class Op, Pass kPass, auto kRun>
struct LossKernel {
  explicit LossKernel(const Attributes& attributes) : op(attributes) {}

  void Compute(const Context& context) const {
    const auto problem = op.Bind(context, kPass);
    Stream stream(context);
    kRun(stream, problem);
  }

  Op op;
};

// Adds a loss and its gradient op. Both call kRun(stream, problem).
template <class Op, auto kRun>
void AddLoss(Registry& registry) {
  registry.Add<LossKernel<Op, Pass::kForward, kRun>>(Op::SignatureOf(Pass::kForward), kOnCuda);
  registry.Add<LossKernel<Op, Pass::kGradient, kRun>>(Op::SignatureOf(Pass::kGradient), kOnCuda);
}

}  // namespace dragon::cuda
