#include "common/losses/loss.h"

#include "common/shapes.h"

namespace dragon {

Reduction ReadReduction(const Attributes& attributes, Reduction last) {
  return static_cast<Reduction>(attributes.Int("reduction", 0, static_cast<int64_t>(last)));
}

Signature LossSignature(Pass pass, const char* name, const char* gradient_name,
                        std::vector<DataType> inputs) {
  if (pass == Pass::kForward) return {kDomain, name, inputs, {kFloat32}};
  inputs.insert(inputs.begin(), kFloat32);
  return {kTrainingDomain, gradient_name, inputs, {kFloat32, kFloat32}};
}

Tensor LossInput(const Context& context, Pass pass, size_t index) {
  return context.Input(pass == Pass::kGradient ? index + 1 : index);
}

LossOutputs BindLossOutputs(const Context& context, Pass pass, Reduction reduction, const Dims& x_dims,
                            const Dims& term_dims) {
  LossOutputs outputs{reduction, nullptr, nullptr, nullptr, 1};
  if (reduction == Reduction::kMean) outputs.fixed_divisor = SizeOf(term_dims);
  if (reduction == Reduction::kBatch && !x_dims.empty()) outputs.fixed_divisor = x_dims[0];

  const Dims loss_dims = reduction == Reduction::kNone ? term_dims : Dims{};
  if (pass == Pass::kGradient) {
    const Tensor dy = context.Input(0);
    ExpectSize(dy, "dy", SizeOf(loss_dims));
    outputs.dy = dy.Data<float>();
    outputs.dx = context.Output<float>(0, x_dims);
  }
  outputs.loss = context.Output<float>(pass == Pass::kGradient ? 1 : 0, loss_dims);
  return outputs;
}

Labels BindLabels(const Tensor& labels, int64_t count) {
  if (labels.type != kFloat32 && labels.type != kInt32 && labels.type != kInt64) {
    Fail("labels must be float32, int32 or int64, but has ONNX type ", static_cast<int>(labels.type));
  }
  ExpectSize(labels, "labels", count);
  return {labels.data, labels.type};
}

void ExpectClassCount(int64_t classes) {
  if (classes > INT32_MAX) Fail("x has ", classes, " classes; the limit is ", INT32_MAX);
}

}  // namespace dragon
