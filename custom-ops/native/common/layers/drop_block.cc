#include "common/layers/drop_block.h"

#include "common/shapes.h"

namespace dragon {

Signature DropBlockOp::SignatureOf(Pass pass) {
  const bool forward = pass == Pass::kForward;
  return {forward ? kDomain : kTrainingDomain,
          forward ? "DropBlock2d" : "DropBlock2dGrad",
          {kFloat32Or16, kFloat32, kInt64},
          {kFloat32Or16}};
}

DropBlockOp::DropBlockOp(const Attributes& attributes)
    : settings_{attributes.Int("block_size", 1, INT32_MAX), attributes.NonNegativeFloat("alpha"),
                attributes.NonNegativeFloat("decrement"),   attributes.Flag("channels_last"),
                attributes.Flag("scale_by_count"),          static_cast<uint32_t>(attributes.Int("stream"))} {
}

DropBlockProblem DropBlockOp::Bind(const Context& context) const {
  const Tensor x = context.Input(0), keep_prob = context.Input(1), random_state = context.Input(2);
  ExpectRank(x, "x", 4);
  ExpectSize(keep_prob, "keep_prob", 1);
  ExpectSize(random_state, "random_state", 2);

  const bool last = settings_.channels_last;
  const int64_t channels = x.dims[last ? 3 : 1], height = x.dims[last ? 1 : 2], width = x.dims[last ? 2 : 3];
  if (x.size > 0 && (settings_.block > height || settings_.block > width)) {
    Fail("block_size ", settings_.block, " is larger than the ", height, " x ", width, " map");
  }
  return {settings_,
          x.type,
          x.data,
          context.Output(0, x.dims),
          keep_prob.Data<float>(),
          random_state.Data<int64_t>(),
          x.dims[0],
          channels,
          height,
          width};
}

}  // namespace dragon
