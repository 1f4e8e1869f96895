// The list of vector kernels. Each file of kernels defines one function.
#include "ort/registry.h"

namespace dragon::DRAGON_ISA {

void AddBatchNorm(Registry& registry);
void AddConvolution(Registry& registry);
void AddCtc(Registry& registry);
void AddDropBlock(Registry& registry);
void AddElementwise(Registry& registry);
void AddGroupNorm(Registry& registry);
void AddLayerNorm(Registry& registry);
void AddMatrixProduct(Registry& registry);
void AddMaxPool(Registry& registry);
void AddNhwcBatchNorm(Registry& registry);
void AddPermute(Registry& registry);
void AddResampling(Registry& registry);
void AddRoiPool(Registry& registry);
void AddSigmoidFocal(Registry& registry);
void AddSmoothL1(Registry& registry);
void AddSoftmaxFocal(Registry& registry);
void AddUpdates(Registry& registry);

void AddKernels(Registry& registry) {
  AddBatchNorm(registry);
  AddConvolution(registry);
  AddCtc(registry);
  AddDropBlock(registry);
  AddElementwise(registry);
  AddGroupNorm(registry);
  AddLayerNorm(registry);
  AddMatrixProduct(registry);
  AddMaxPool(registry);
  AddNhwcBatchNorm(registry);
  AddPermute(registry);
  AddResampling(registry);
  AddRoiPool(registry);
  AddSigmoidFocal(registry);
  AddSmoothL1(registry);
  AddSoftmaxFocal(registry);
  AddUpdates(registry);
}

}  // namespace dragon::DRAGON_ISA
