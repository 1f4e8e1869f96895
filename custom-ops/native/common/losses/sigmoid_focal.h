// SigmoidFocalLoss and its gradient, for every device.
#pragma once

#include "common/losses/loss.h"
#include "common/shapes.h"

namespace dragon {

struct SigmoidFocalSettings {
  float alpha, gamma;
  int64_t start_index, background_label;
  bool ignore_negative;
};

struct SigmoidFocalProblem : SigmoidFocalSettings {
  AxisView view;
  const float* x;
  Labels labels;
  LossOutputs outputs;

  DRAGON_INLINE int64_t LastLabel() const { return view.channels + (start_index > 1 ? start_index - 1 : 0); }

  // The channel that is positive under this label, kNoChannel, kIgnoredLabel or kBadLabel.
  DRAGON_INLINE int32_t ChannelOf(int64_t label) const {
    if (label == -1 || (ignore_negative && label < 0)) return kIgnoredLabel;
    if (label != background_label && (label < 0 || label > LastLabel())) return kBadLabel;
    const bool names_channel = label >= start_index && label < start_index + view.channels;
    return names_channel ? static_cast<int32_t>(label - start_index) : kNoChannel;
  }

  // Whether Reduction::kValid counts it.
  DRAGON_INLINE bool IsPositive(int32_t channel) const { return channel >= 0; }

  // w * sigmoid(-z)^gamma * softplus(-z), with z = x and w = alpha on positives, z = -x and w = 1 - alpha
  // elsewhere.
  template <class T, class Mask>
  DRAGON_INLINE Term<T> At(T x, Mask positive) const {
    const T z = Select(positive, x, -x);
    const T tail = Exp(-Abs(x));
    const T larger = Reciprocal(1.0f + tail);
    const T smaller = tail * larger;
    const T right = Select(z < T(0.0f), smaller, larger);
    const T wrong = Select(z < T(0.0f), larger, smaller);
    const T excess = Log1p(tail);
    const T cross_entropy = excess + Max(T(0.0f), -z);

    const T focus = gamma == 2   ? wrong * wrong
                    : gamma == 0 ? T(1.0f)
                                 : Exp(-gamma * (excess + Max(T(0.0f), z)));
    const T weight = Select(positive, T(alpha), T(1 - alpha)) * focus;
    const T descent = weight * (gamma * right * cross_entropy + wrong);
    return {weight * cross_entropy, Select(positive, -descent, descent)};
  }

  // Host only.
  [[noreturn]] void FailOnLabel(const std::string& label, int64_t position) const;
};

class SigmoidFocalOp {
 public:
  static Signature SignatureOf(Pass pass);

  explicit SigmoidFocalOp(const Attributes& attributes);

  // Checks the inputs, but not the labels' values, and allocates the outputs.
  SigmoidFocalProblem Bind(const Context& context, Pass pass) const;

 private:
  int64_t axis_;
  SigmoidFocalSettings settings_;
  Reduction reduction_;
};

}  // namespace dragon
