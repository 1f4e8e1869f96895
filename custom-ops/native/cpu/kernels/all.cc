// The list of vector kernels. Each file in this folder defines one function here.
#include "ort/registry.h"

namespace dragon::DRAGON_ISA {

void AddBatchNorm(Registry& registry);
void AddCtc(Registry& registry);
void AddDropBlock(Registry& registry);
void AddSigmoidFocal(Registry& registry);
void AddSmoothL1(Registry& registry);
void AddSoftmaxFocal(Registry& registry);

void AddKernels(Registry& registry) {
  AddBatchNorm(registry);
  AddCtc(registry);
  AddDropBlock(registry);
  AddSigmoidFocal(registry);
  AddSmoothL1(registry);
  AddSoftmaxFocal(registry);
}

}  // namespace dragon::DRAGON_ISA
