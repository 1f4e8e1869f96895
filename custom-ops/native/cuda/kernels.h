// The list of CUDA kernels. Each file of that name defines one function.
#pragma once

#include "ort/registry.h"

namespace dragon::cuda {

void AddAllReduce(Registry& registry);
void AddBatchNorm(Registry& registry);
void AddCtc(Registry& registry);
void AddDropBlock(Registry& registry);
void AddRoiPool(Registry& registry);
void AddSigmoidFocal(Registry& registry);
void AddSmoothL1(Registry& registry);
void AddSoftmaxFocal(Registry& registry);

inline void AddKernels(Registry& registry) {
  AddAllReduce(registry);
  AddBatchNorm(registry);
  AddCtc(registry);
  AddDropBlock(registry);
  AddRoiPool(registry);
  AddSigmoidFocal(registry);
  AddSmoothL1(registry);
  AddSoftmaxFocal(registry);
}

}  // namespace dragon::cuda
