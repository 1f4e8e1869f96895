// What all losses share: reductions, labels, and the pairing of a loss with its gradient op.
#pragma once

#include <cstdint>

#include "common/scalar_math.h"
#include "ort/registry.h"

namespace dragon {

// L(inputs...) -> loss, or LGrad(dy, inputs...) -> (dx, loss).
enum class Pass { kForward, kGradient };

enum class Reduction { kNone, kSum, kMean, kBatch, kValid };

// One term of a loss, and its derivative in x.
template <class T>
struct Term {
  T value;
  T derivative;
};

Reduction ReadReduction(const Attributes& attributes, Reduction last);

Signature LossSignature(Pass pass, const char* name, const char* gradient_name, std::vector<DataType> inputs);

// Input `index` of the loss itself, whichever op is running.
Tensor LossInput(const Context& context, Pass pass, size_t index);

struct LossOutputs {
  Reduction reduction;
  // Null in the forward pass. `dy` and `loss` hold one value per term under kNone, and else one in all.
  const float* dy;
  float* dx;
  float* loss;
  // Under every reduction but kValid, which depends on the labels.
  int64_t fixed_divisor;

  // What the sum of the terms is divided by.
  DRAGON_INLINE double Divisor(int64_t positive_labels) const {
    const int64_t divisor = reduction == Reduction::kValid ? positive_labels : fixed_divisor;
    return divisor > 1 ? divisor : 1;
  }
};

// Checks dy and allocates the outputs.
LossOutputs BindLossOutputs(const Context& context, Pass pass, Reduction reduction, const Dims& x_dims,
                            const Dims& term_dims);

DRAGON_INLINE int64_t ToLabel(int64_t label) { return label; }
DRAGON_INLINE int64_t ToLabel(int32_t label) { return label; }
// NaN and numbers too large to convert become labels that no loss has a class for.
DRAGON_INLINE int64_t ToLabel(float label) {
  return static_cast<int64_t>(Max(Min(label, 0x1p62f), -0x1p62f));
}

struct Labels {
  const void* data;
  DataType type;

  DRAGON_INLINE int64_t operator[](int64_t index) const {
    if (type == kInt64) return static_cast<const int64_t*>(data)[index];
    if (type == kInt32) return static_cast<const int32_t*>(data)[index];
    return ToLabel(static_cast<const float*>(data)[index]);
  }
};

Labels BindLabels(const Tensor& labels, int64_t count);

// What a focal loss makes of a label: the channel that it names, or one of these.
inline constexpr int32_t kNoChannel = -1;
inline constexpr int32_t kIgnoredLabel = -2;
inline constexpr int32_t kBadLabel = -3;

// Raises unless every channel has a 32-bit number.
void ExpectClassCount(int64_t classes);

}  // namespace dragon
