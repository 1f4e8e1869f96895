// What the normalisations with their channels last share: each maps x to activation(map(x)), where a map
// belongs to a column.
#pragma once

#include <functional>

#include "cpu/normalization/batch_norm.h"
#include "cpu/simd/math.h"

namespace dragon::DRAGON_ISA {

// At(z) gives the result, and Back(dy, z) the gradient before the activation.
struct Linear {
  DRAGON_INLINE Vec At(Vec z) const { return z; }
  DRAGON_INLINE Vec Back(Vec dy, Vec) const { return dy; }
};

struct Rectifier {
  float cap;

  DRAGON_INLINE Vec At(Vec z) const { return Min(cap, Max(0.0f, z)); }
  DRAGON_INLINE Vec Back(Vec dy, Vec z) const { return Select(z < cap, Select(z > 0.0f, dy, 0.0f), 0.0f); }
};

struct Silu {
  DRAGON_INLINE Vec At(Vec z) const { return z * Sigmoid(z); }
  DRAGON_INLINE Vec Back(Vec dy, Vec z) const {
    const Vec gate = Sigmoid(z);
    return dy * gate * (1.0f + z * (1.0f - gate));
  }
};

// The attribute `activation`.
class Activation {
 public:
  explicit Activation(const Attributes& attributes) : kind_(attributes.Int("activation", kNone, kSilu)) {}

  template <class Use>
  void With(const Use& use) const {
    if (kind_ == kNone) return use(Linear{});
    if (kind_ == kSilu) return use(Silu{});
    use(Rectifier{kind_ == kRelu6 ? 6 : INFINITY});
  }

 private:
  enum Kind { kNone, kRelu, kRelu6, kSilu };

  int64_t kind_;
};

using Maps = std::vector<Normalization<float>>;
using GradientMaps = std::vector<InputGradient<float>>;

void Normalize(const Context& context, const Columns& shape, const Maps& maps, Activation activation,
               const float* x, float* y);

// Turns the sums of each column's gradient before the activation into the maps of its input gradient.
using FinishGradient = std::function<GradientMaps(const std::vector<GradientSums>&)>;

void NormalizeBackward(const Context& context, const Columns& shape, const Maps& maps, Activation activation,
                       const float* dy, const float* x, float* dx, const FinishGradient& finish);

// The sums of a gradient that gate(map, index, lanes) computes, which is also written to
// `dz`.
template <class Gate>
std::vector<GradientSums> GateAndSum(const Context& context, const Columns& shape, const Maps& maps,
                                     const float* x, float* dz, const Gate& gate) {
  return AsGradientSums(
      SumColumns(context, shape, maps, [=](const Normalization<Vec>& map, int64_t i, auto lanes) {
        const Vec gradient = gate(map, i, lanes);
        Store(dz + i, gradient, lanes);
        return VecPair{gradient, gradient * (Load(x + i, lanes) - map.centre)};
      }));
}

// `dx` may be `dz`.
void MapGradient(const Context& context, const Columns& shape, const GradientMaps& maps, const float* dz,
                 const float* x, float* dx);

}  // namespace dragon::DRAGON_ISA
