#include "common/losses/ctc.h"

#include "common/shapes.h"

namespace dragon {

std::vector<int32_t> CtcProblem::StatesOf(int64_t sequence) const {
  std::vector<int32_t> states(1, blank);
  for (int64_t i = 0; i < longest; ++i) {
    const int64_t label = labels[sequence * longest + i];
    if (label == padding_mask) break;
    if (label < 0 || label >= classes || label == blank) {
      Fail("label ", label, " at [", sequence, ", ", i, "] must lie in [0, ", classes,
           ") and not be the blank, ", blank);
    }
    states.push_back(label);
    states.push_back(blank);
  }
  return states;
}

Signature CtcOp::SignatureOf(Pass pass) {
  return LossSignature(pass, "CTCLoss", "CTCLossGrad", {kFloat32, kAnyType});
}

CtcOp::CtcOp(const Attributes& attributes)
    : blank_first_(attributes.Flag("blank_first")),
      padding_mask_(attributes.Int("padding_mask")),
      from_logits_(attributes.Flag("from_logits")) {}

CtcProblem CtcOp::Bind(const Context& context, Pass pass) const {
  const Tensor x = LossInput(context, pass, 0), labels = LossInput(context, pass, 1);
  ExpectRank(x, "x", 3);
  ExpectRank(labels, "labels", 2);
  const int64_t steps = x.dims[0], batch = x.dims[1], classes = x.dims[2];
  ExpectDims(labels, "labels", {batch, labels.dims[1]});
  ExpectClassCount(classes);
  if (classes == 0) Fail("x needs a class for the blank, but has shape ", ToText(x.dims));
  return {steps,
          batch,
          classes,
          labels.dims[1],
          x.Data<float>(),
          BindLabels(labels, labels.size),
          blank_first_ ? 0 : classes - 1,
          padding_mask_,
          from_logits_,
          BindLossOutputs(context, pass, Reduction::kSum, x.dims, {batch})};
}

}  // namespace dragon
