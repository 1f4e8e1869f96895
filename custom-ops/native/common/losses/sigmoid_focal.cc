#include "common/losses/sigmoid_focal.h"

namespace dragon {

void SigmoidFocalProblem::FailOnLabel(const std::string& label, int64_t position) const {
  Fail("label ", label, " at position ", position, " is neither ignored, nor the background label ",
       background_label, ", nor in [0, ", LastLabel(), "]");
}

Signature SigmoidFocalOp::SignatureOf(Pass pass) {
  return LossSignature(pass, "SigmoidFocalLoss", "SigmoidFocalLossGrad", {kFloat32, kAnyType});
}

SigmoidFocalOp::SigmoidFocalOp(const Attributes& attributes)
    : axis_(attributes.Int("axis")),
      settings_{attributes.Float("alpha"), attributes.NonNegativeFloat("gamma"),
                attributes.Int("start_index", INT32_MIN, INT32_MAX), attributes.Int("background_label"),
                attributes.Flag("ignore_negative")},
      reduction_(ReadReduction(attributes, Reduction::kValid)) {}

SigmoidFocalProblem SigmoidFocalOp::Bind(const Context& context, Pass pass) const {
  const Tensor x = LossInput(context, pass, 0);
  const AxisView view = ViewAlong(x.dims, axis_);
  ExpectClassCount(view.channels);
  return {settings_, view, x.Data<float>(), BindLabels(LossInput(context, pass, 1), view.outer * view.inner),
          BindLossOutputs(context, pass, reduction_, x.dims, x.dims)};
}

}  // namespace dragon
