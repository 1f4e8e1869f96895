#include "common/losses/softmax_focal.h"

namespace dragon {

void SoftmaxFocalProblem::FailOnLabel(const std::string& label, int64_t position) const {
  Fail("label ", label, " at position ", position, " is neither ignored nor in [0, ", view.channels, ")");
}

Signature SoftmaxFocalOp::SignatureOf(Pass pass) {
  return LossSignature(pass, "SoftmaxFocalLoss", "SoftmaxFocalLossGrad", {kFloat32, kAnyType});
}

SoftmaxFocalOp::SoftmaxFocalOp(const Attributes& attributes)
    : axis_(attributes.Int("axis")),
      alpha_(attributes.Float("alpha")),
      gamma_(attributes.NonNegativeFloat("gamma")),
      neg_id_(attributes.Int("neg_id")),
      ignore_labels_(attributes.Ints("ignore_labels")),
      reduction_(ReadReduction(attributes, Reduction::kValid)) {}

SoftmaxFocalProblem SoftmaxFocalOp::Bind(const Context& context, Pass pass) const {
  const Tensor x = LossInput(context, pass, 0);
  const AxisView view = ViewAlong(x.dims, axis_);
  ExpectClassCount(view.channels);
  Dims term_dims = x.dims;
  term_dims.erase(term_dims.begin() + ResolveAxis(x.dims, axis_));
  return {view,
          x.Data<float>(),
          BindLabels(LossInput(context, pass, 1), view.outer * view.inner),
          alpha_,
          gamma_,
          neg_id_,
          ignore_labels_.data(),
          static_cast<int64_t>(ignore_labels_.size()),
          BindLossOutputs(context, pass, reduction_, x.dims, term_dims)};
}

}  // namespace dragon
