// SoftmaxFocalLoss and its gradient, for every device.
#pragma once

#include "common/losses/loss.h"
#include "common/shapes.h"

namespace dragon {

struct SoftmaxFocalProblem {
  AxisView view;
  const float* x;
  Labels labels;
  float alpha, gamma;
  int64_t neg_id;
  // In host memory: a kernel on a device points this at its own copy.
  const int64_t* ignore_labels;
  int64_t ignore_count;
  LossOutputs outputs;

  // The label itself, kIgnoredLabel or kBadLabel.
  DRAGON_INLINE int32_t ChannelOf(int64_t label) const {
    for (int64_t i = 0; i < ignore_count; ++i) {
      if (label == ignore_labels[i]) return kIgnoredLabel;
    }
    return label >= 0 && label < view.channels ? static_cast<int32_t>(label) : kBadLabel;
  }

  // Whether it is weighed by alpha, and Reduction::kValid counts it.
  DRAGON_INLINE bool IsPositive(int32_t channel) const { return channel >= 0 && channel > neg_id; }

  // -w * (1 - p)^gamma * log p. The derivative in x[c] is `derivative` * (softmax[c] - (c == label)).
  template <class T, class Mask>
  DRAGON_INLINE Term<T> At(T log_p, Mask positive) const {
    const T p = Exp(log_p);
    const auto uncertain = p < T(1.0f);
    const T miss = Select(uncertain, 1.0f - p, T(1.0f));
    const T power = gamma == 2 ? miss * miss : Exp(gamma * Log(miss));
    const T focus = gamma == 0 ? T(1.0f) : Select(uncertain, power, T(0.0f));
    const T weight = Select(positive, T(alpha), T(1 - alpha)) * focus;
    return {-weight * log_p, weight * (1.0f - gamma * p * log_p / miss)};
  }

  // Host only.
  [[noreturn]] void FailOnLabel(const std::string& label, int64_t position) const;
};

class SoftmaxFocalOp {
 public:
  static Signature SignatureOf(Pass pass);

  explicit SoftmaxFocalOp(const Attributes& attributes);

  // Checks the inputs, but not the labels' values, and allocates the outputs.
  SoftmaxFocalProblem Bind(const Context& context, Pass pass) const;

 private:
  int64_t axis_;
  float alpha_, gamma_;
  int64_t neg_id_;
  std::vector<int64_t> ignore_labels_;
  Reduction reduction_;
};

}  // namespace dragon
