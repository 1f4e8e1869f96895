// What the CUDA library exports. The op library loads it: see loader.h.
#include <cuda_runtime.h>

#include "collectives/group.h"
#include "cuda/kernels.h"

namespace dragon {
namespace {

GroupFinder find_in_op_library;

}  // namespace

// Both libraries must see the same groups.
std::shared_ptr<Group> FindGroup(int64_t handle) { return find_in_op_library(handle); }

}  // namespace dragon

#pragma GCC visibility push(default)

extern "C" void DragonAddCudaKernels(dragon::Registry& registry, dragon::GroupFinder find_group) {
  dragon::find_in_op_library = find_group;
  dragon::cuda::AddKernels(registry);
}

// Reads a tensor that a finished run left on a GPU. Returns null, or what went wrong.
extern "C" const char* DragonCopyToHost(void* host, const void* device, size_t bytes) {
  cudaPointerAttributes where{};
  cudaError_t error = cudaPointerGetAttributes(&where, device);
  // A fresh thread would otherwise open a context on GPU 0.
  if (error == cudaSuccess) error = cudaSetDevice(where.device);
  if (error == cudaSuccess) error = cudaMemcpy(host, device, bytes, cudaMemcpyDeviceToHost);
  return error == cudaSuccess ? nullptr : cudaGetErrorString(error);
}

#pragma GCC visibility pop
