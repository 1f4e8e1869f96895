#include "common/layers/batch_norm.h"

namespace dragon {
namespace {

const float* PerChannel(const Context& context, size_t index, const char* name, int64_t channels) {
  const Tensor tensor = context.Input(index);
  ExpectSize(tensor, name, channels);
  return tensor.Data<float>();
}

}  // namespace

Signature BatchNormOp::GetSignature() {
  return {kDomain,
          "SyncBatchNorm",
          {kFloat32Or16, kFloat32, kFloat32, kFloat32, kFloat32, kOrderingInput},
          {kFloat32Or16, kFloat32, kFloat32, kFloat32}};
}

BatchNormOp::BatchNormOp(const Attributes& attributes)
    : axis_(attributes.Int("axis")),
      epsilon_(attributes.NonNegativeFloat("epsilon")),
      momentum_(attributes.Float("momentum")) {}

BatchNormProblem BatchNormOp::Bind(const Context& context, const Dims& y_dims) const {
  const Tensor x = context.Input(0);
  const AxisView view = ViewAlong(x.dims, axis_);
  const int64_t channels = view.channels;
  return {view,
          x.type,
          x.data,
          PerChannel(context, 1, "scale", channels),
          PerChannel(context, 2, "bias", channels),
          PerChannel(context, 3, "running_mean", channels),
          PerChannel(context, 4, "running_var", channels),
          context.Output(0, y_dims),
          context.Output<float>(1, {channels}),
          context.Output<float>(2, {channels}),
          context.Output<float>(3, {4, channels}),
          epsilon_,
          momentum_};
}

Signature BatchNormGradientOp::GetSignature() {
  return {kTrainingDomain,
          "SyncBatchNormGrad",
          {kFloat32Or16, kFloat32Or16, kFloat32, kFloat32, kOrderingInput},
          {kFloat32Or16, kFloat32, kFloat32}};
}

BatchNormGradientOp::BatchNormGradientOp(const Attributes& attributes) : axis_(attributes.Int("axis")) {}

BatchNormGradientProblem BatchNormGradientOp::Bind(const Context& context, const Dims& y_dims) const {
  const Tensor dy = context.Input(0), x = context.Input(1), statistics = context.Input(3);
  const AxisView view = ViewAlong(x.dims, axis_);
  ExpectDims(dy, "dy", y_dims);
  ExpectDims(statistics, "statistics", {4, view.channels});
  return {view,
          x.type,
          dy.data,
          x.data,
          PerChannel(context, 2, "scale", view.channels),
          statistics.Data<float>(),
          context.Output(0, x.dims),
          context.Output<float>(1, {view.channels}),
          context.Output<float>(2, {view.channels})};
}

}  // namespace dragon
