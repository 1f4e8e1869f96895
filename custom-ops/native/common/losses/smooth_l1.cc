#include "common/losses/smooth_l1.h"

#include <cfloat>

#include "common/shapes.h"

namespace dragon {
namespace {

Weights BindWeights(const Tensor& weights, const char* name, int64_t size) {
  if (weights.size != 1 && weights.size != size) {
    Fail(name, " must have 1 or ", size, " elements, but has shape ", ToText(weights.dims));
  }
  return {weights.Data<float>(), weights.size != 1};
}

}  // namespace

Signature SmoothL1Op::SignatureOf(Pass pass) {
  return LossSignature(pass, "SmoothL1Loss", "SmoothL1LossGrad", {kFloat32, kFloat32, kFloat32, kFloat32});
}

SmoothL1Op::SmoothL1Op(const Attributes& attributes)
    : beta_(attributes.NonNegativeFloat("beta")), reduction_(ReadReduction(attributes, Reduction::kBatch)) {}

SmoothL1Problem SmoothL1Op::Bind(const Context& context, Pass pass) const {
  const Tensor x = LossInput(context, pass, 0);
  const Tensor target = LossInput(context, pass, 1);
  ExpectSize(target, "target", x.size);
  return {x.size,
          x.Data<float>(),
          target.Data<float>(),
          BindWeights(LossInput(context, pass, 2), "inside", x.size),
          BindWeights(LossInput(context, pass, 3), "outside", x.size),
          beta_,
          beta_ >= FLT_MIN ? 1 / beta_ : 0,
          BindLossOutputs(context, pass, reduction_, x.dims, x.dims)};
}

}  // namespace dragon
