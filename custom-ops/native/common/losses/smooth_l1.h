// SmoothL1Loss and its gradient, for every device.
#pragma once

#include "common/losses/loss.h"

namespace dragon {

// One weight per element, or one for all.
struct Weights {
  const float* data;
  bool per_element;
};

struct SmoothL1Problem {
  int64_t size;
  const float* x;
  const float* target;
  Weights inside, outside;
  float beta;
  // 0 where beta is.
  float inverse_beta;
  LossOutputs outputs;

  // outside * (|d| < beta ? d² / (2 beta) : |d| - beta / 2), with d = inside * (x - target).
  template <class T>
  DRAGON_INLINE Term<T> At(T x, T target, T inside, T outside) const {
    const T d = inside * (x - target);
    const T sign = Select(Abs(d) > T(0.0f), CopySign(T(1.0f), d), d);
    const auto quadratic = Abs(d) < T(beta);
    const T slope = Select(quadratic, d * inverse_beta, sign);
    const T value = Select(quadratic, 0.5f * d * slope, Abs(d) - 0.5f * beta);
    return {outside * value, outside * inside * slope};
  }
};

class SmoothL1Op {
 public:
  static Signature SignatureOf(Pass pass);

  explicit SmoothL1Op(const Attributes& attributes);

  // Checks the inputs and allocates the outputs.
  SmoothL1Problem Bind(const Context& context, Pass pass) const;

 private:
  float beta_;
  Reduction reduction_;
};

}  // namespace dragon
