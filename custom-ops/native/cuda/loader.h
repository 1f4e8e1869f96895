// The one part of this folder that is compiled into the op library. It needs nothing of CUDA.
#pragma once

#include "ort/registry.h"

namespace dragon {

// Adds the kernels of the CUDA library, where one lies beside the op library. They join the same registry
// because onnxruntime makes one schema from all the kernels of a name in a domain.
void LoadCudaKernels(Registry& registry);

}  // namespace dragon
