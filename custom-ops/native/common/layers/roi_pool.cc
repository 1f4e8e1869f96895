#include "common/layers/roi_pool.h"

#include <algorithm>

#include "common/shapes.h"

namespace dragon {

Signature RoiPoolOp::SignatureOf(Pass pass) {
  if (pass == Pass::kForward) return {kDomain, "RoiPool", {kFloat32, kFloat32}, {kFloat32}};
  return {kTrainingDomain, "RoiPoolGrad", {kFloat32, kFloat32, kFloat32}, {kFloat32}};
}

RoiPoolOp::RoiPoolOp(const Attributes& attributes) {
  constexpr int64_t kMostBins = 16384;
  const Dims bins = attributes.Ints("pooled_shape");
  const float scale = attributes.NonNegativeFloat("spatial_scale");
  if (bins.size() != 2 || std::min(bins[0], bins[1]) < 1 || std::max(bins[0], bins[1]) > kMostBins) {
    Fail("pooled_shape must be two sizes from 1 to ", kMostBins, ", but is ", ToText(bins));
  }
  settings_ = {static_cast<int>(bins[0]), static_cast<int>(bins[1]), scale};
}

RoiPoolProblem RoiPoolOp::Bind(const Context& context, Pass pass) const {
  const Tensor x = LossInput(context, pass, 0), rois = LossInput(context, pass, 1);
  ExpectRank(x, "x", 4);
  ExpectRank(rois, "rois", 2);
  ExpectDims(rois, "rois", {rois.dims[0], 5});
  if (x.dims[2] * x.dims[3] > INT32_MAX)
    Fail("x has shape ", ToText(x.dims), "; a map may have ", INT32_MAX, " pixels");

  const Dims pooled{rois.dims[0], x.dims[1], settings_.bin_rows, settings_.bin_columns};
  const float* dy = nullptr;
  if (pass == Pass::kGradient) {
    ExpectDims(context.Input(0), "dy", pooled);
    dy = context.Input(0).Data<float>();
  }
  return {settings_,
          x.dims[0],
          x.dims[1],
          rois.dims[0],
          static_cast<int>(x.dims[2]),
          static_cast<int>(x.dims[3]),
          x.Data<float>(),
          rois.Data<float>(),
          dy,
          context.Output<float>(0, pass == Pass::kGradient ? x.dims : pooled)};
}

}  // namespace dragon
