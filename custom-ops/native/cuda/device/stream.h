// The device's side of one run of one node: onnxruntime's stream and memory. Every call is checked.
#pragma once

#include <cuda_runtime.h>

#include <algorithm>
#include <cstdint>
#include <vector>

#include "ort/registry.h"

namespace dragon::cuda {

inline constexpr Placement kOnCuda{"CUDAExecutionProvider"};

inline constexpr int kWarpSize = 32;
inline constexpr int kBlockSize = 256;
// Enough to fill a large GPU. It is not taken from the device, so sums have the same order on every one.
inline constexpr int64_t kFullGrid = 1024;

// The grid for a grid-stride loop over `items`.
inline int64_t BlocksFor(int64_t items) {
  return std::clamp<int64_t>((items + kBlockSize - 1) / kBlockSize, 1, kFullGrid);
}

void CheckCuda(cudaError_t error, const char* action);

class Stream {
 public:
  explicit Stream(const Context& context);
  Stream(const Stream&) = delete;
  ~Stream();

  template <class... Parameters, class... Arguments>
  void Launch(void (*kernel)(Parameters...), int64_t blocks, const Arguments&... arguments) const {
    if (blocks == 0) return;
    if (blocks > INT32_MAX) Fail("x needs ", blocks, " CUDA blocks; the limit is ", INT32_MAX);
    cudaLaunchConfig_t config{};
    config.gridDim = dim3(static_cast<unsigned>(blocks));
    config.blockDim = dim3(kBlockSize);
    config.stream = stream_;
    CheckCuda(cudaLaunchKernelEx(&config, kernel, arguments...), "launch a kernel");
  }

  // Uninitialised memory for the work that this object queues.
  template <class T>
  T* Scratch(int64_t count) {
    return static_cast<T*>(Allocate(count * sizeof(T)));
  }

  // Scratch for atomicAdd, starting at zero. Integer sums do not depend on their order.
  unsigned long long* Counter();

  // Waits for all queued work, so only collectives over several ranks use it.
  template <class T>
  std::vector<T> Download(const T* device, int64_t count) const {
    std::vector<T> host(count);
    Copy(host.data(), device, count * sizeof(T), cudaMemcpyDeviceToHost);
    CheckCuda(cudaStreamSynchronize(stream_), "finish its work");
    return host;
  }

  // CUDA stages pageable memory before it returns, so `host` may be freed at once.
  template <class T>
  void Upload(const std::vector<T>& host, T* device) const {
    Copy(device, host.data(), host.size() * sizeof(T), cudaMemcpyHostToDevice);
  }

  void Clear(void* data, size_t bytes) const;
  void Copy(void* to, const void* from, size_t bytes, cudaMemcpyKind kind) const;

 private:
  void* Allocate(size_t bytes);

  const Context& context_;
  cudaStream_t stream_;
  const OrtMemoryInfo* memory_ = nullptr;
  OrtAllocator* allocator_ = nullptr;
  std::vector<void*> scratch_;
};

}  // namespace dragon::cuda
