// The list of vector kernels. Each file in this folder defines one function here.
#include "ort/registry.h"

namespace dragon::DRAGON_ISA {

void AddBatchNorm(Registry& registry);
void AddConvolution(Registry& registry);
void AddCtc(Registry& registry);
void AddDropBlock(Registry& registry);
void AddPooling(Registry& registry);
void AddRelu(Registry& registry);
void AddRoiPool(Registry& registry);
void AddSigmoidFocal(Registry& registry);
void AddSmoothL1(Registry& registry);
void AddSoftmaxFocal(Registry& registry);
void AddUpdates(Registry& registry);
void AddWeightGradient(Registry& registry);

void AddKernels(Registry& registry) {
  AddBatchNorm(registry);
  AddConvolution(registry);
  AddCtc(registry);
  AddDropBlock(registry);
  AddPooling(registry);
  AddRelu(registry);
  AddRoiPool(registry);
  AddSigmoidFocal(registry);
  AddSmoothL1(registry);
  AddSoftmaxFocal(registry);
  AddUpdates(registry);
  AddWeightGradient(registry);
}

}  // namespace dragon::DRAGON_ISA
