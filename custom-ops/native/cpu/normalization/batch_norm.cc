// SyncBatchNorm and its gradient: one collective each, between the sums and the map.
#include "cpu/normalization/batch_norm.h"

namespace dragon::DRAGON_ISA {
namespace {

struct Cpu {
  using Float16 = Half;

  template <class Steps, class Problem>
  static void Run(const Context& context, const Problem& problem, const Ranks& ranks) {
    ChannelPass(context, problem.view, Steps(problem)).Run(ranks);
  }
};

}  // namespace

void AddBatchNorm(Registry& registry) {
  registry.Add<BatchNormKernel<Cpu, BatchNormOp, BatchNormSteps>>(BatchNormOp::GetSignature());
  registry.Add<BatchNormKernel<Cpu, BatchNormGradientOp, BatchNormGradientSteps>>(
      BatchNormGradientOp::GetSignature());
}

}  // namespace dragon::DRAGON_ISA
