// SyncBatchNorm and its gradient: one collective each, between the sums and the map.
#include "cpu/kernels/batch_norm.h"

namespace dragon::DRAGON_ISA {
namespace {

template <class Op, template <class> class Steps>
struct BatchNormKernel {
  explicit BatchNormKernel(const Attributes& attributes)
      : op(attributes), ranks(attributes, attributes.Flag("synchronize")) {}

  void Compute(const Context& context) const {
    const auto problem = op.Bind(context);
    if (problem.type == kFloat16) {
      ChannelPass(context, problem.view, Steps<Half>(problem)).Run(ranks);
    } else {
      ChannelPass(context, problem.view, Steps<float>(problem)).Run(ranks);
    }
  }

  Op op;
  Ranks ranks;
};

}  // namespace

void AddBatchNorm(Registry& registry) {
  registry.Add<BatchNormKernel<BatchNormOp, BatchNormSteps>>(BatchNormOp::GetSignature());
  registry.Add<BatchNormKernel<BatchNormGradientOp, BatchNormGradientSteps>>(
      BatchNormGradientOp::GetSignature());
}

}  // namespace dragon::DRAGON_ISA
