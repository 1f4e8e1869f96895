// Stands in for CUDA's header, so that a host compiler builds the .cu files unchanged. It holds only what the
// kernels use.
#pragma once

#include <math.h>

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <functional>
#include <tuple>

#define __host__
#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(...)
// One block runs at a time in the whole process.
#define __shared__ static
#define __syncthreads() ::emulation::Barrier(__FILE__, __LINE__)

struct dim3 {
  constexpr dim3(unsigned x = 1, unsigned y = 1, unsigned z = 1) : x(x), y(y), z(z) {}
  unsigned x, y, z;
};

inline dim3 gridDim, blockDim, blockIdx, threadIdx;

enum cudaError_t {
  cudaSuccess,
  cudaErrorInvalidValue,
  cudaErrorInvalidConfiguration,
  cudaErrorInvalidResourceHandle,
  cudaErrorNotPermitted,
};
enum cudaMemcpyKind { cudaMemcpyHostToDevice, cudaMemcpyDeviceToHost, cudaMemcpyDeviceToDevice };

namespace emulation {

class Stream;

void Barrier(const char* file, int line);
// Waits for the whole warp, then gives the bits that lane `own ^ lane_mask` brought.
uint64_t ExchangeInWarp(unsigned members, uint64_t bits, int lane_mask);
cudaError_t Launch(Stream* stream, dim3 grid, dim3 block, std::function<void()> thread);

}  // namespace emulation

using cudaStream_t = emulation::Stream*;

struct cudaLaunchConfig_t {
  dim3 gridDim;
  dim3 blockDim;
  cudaStream_t stream;
};

const char* cudaGetErrorString(cudaError_t error);
cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t bytes, cudaMemcpyKind kind,
                            cudaStream_t stream);
cudaError_t cudaMemsetAsync(void* to, int value, size_t bytes, cudaStream_t stream);
cudaError_t cudaStreamSynchronize(cudaStream_t stream);

template <class... Parameters, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               Arguments&&... arguments) {
  static_assert((std::is_trivially_copyable_v<Parameters> && ...), "A launch copies its parameters as bytes");
  static_assert((sizeof(Parameters) + ...) <= 4096, "A launch takes 4 KB of parameters");
  const std::tuple<Parameters...> copies(arguments...);
  return emulation::Launch(config->stream, config->gridDim, config->blockDim,
                           [kernel, copies] { std::apply(kernel, copies); });
}

template <class T>
T __shfl_xor_sync(unsigned members, T value, int lane_mask) {
  static_assert(std::is_arithmetic_v<T>);
  uint64_t bits = 0;
  std::memcpy(&bits, &value, sizeof value);
  bits = emulation::ExchangeInWarp(members, bits, lane_mask);
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

inline unsigned long long atomicAdd(unsigned long long* total, unsigned long long value) {
  return (*total += value) - value;
}

inline int __ffs(int bits) { return __builtin_ffs(bits); }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline float __fdividef(float a, float b) { return a / b; }
