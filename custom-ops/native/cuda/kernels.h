// The list of CUDA kernels. Each file of kernels defines one function.
#pragma once

#include "ort/registry.h"

namespace dragon::cuda {

void AddAllReduce(Registry& registry);
void AddBatchNorm(Registry& registry);
void AddConvolutionGradients(Registry& registry);
void AddCtc(Registry& registry);
void AddDropBlock(Registry& registry);
void AddRoiPool(Registry& registry);
void AddSigmoidFocal(Registry& registry);
void AddSmoothL1(Registry& registry);
void AddSoftmaxFocal(Registry& registry);
void AddUpdates(Registry& registry);

inline void AddKernels(Registry& registry) {
  AddAllReduce(registry);
  AddBatchNorm(registry);
  AddConvolutionGradients(registry);
  AddCtc(registry);
  AddDropBlock(registry);
  AddRoiPool(registry);
  AddSigmoidFocal(registry);
  AddSmoothL1(registry);
  AddSoftmaxFocal(registry);
  AddUpdates(registry);
}

}  // namespace dragon::cuda
