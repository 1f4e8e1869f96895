// The calls of CUDA's runtime. They are stricter than the real ones: the default stream is refused, because
// onnxruntime's streams do not wait for it.
#include <cuda_runtime.h>

#include "grid.h"
#include "stream.h"

cudaError_t emulation::Launch(Stream* stream, dim3 grid, dim3 block, std::function<void()> thread) {
  if (!stream) return cudaErrorInvalidResourceHandle;
  const auto within = [](uint64_t size, uint64_t most) { return size >= 1 && size <= most; };
  if (!within(grid.x, INT32_MAX) || !within(grid.y, 65535) || !within(grid.z, 65535) ||
      !within(uint64_t{block.x} * block.y * block.z, 1024)) {
    return cudaErrorInvalidConfiguration;
  }
  stream->Enqueue([=] { RunGrid(grid, block, thread, stream->settings); });
  return cudaSuccess;
}

cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t bytes, cudaMemcpyKind kind,
                            cudaStream_t stream) {
  if (!stream) return cudaErrorInvalidResourceHandle;
  if (bytes == 0) return cudaSuccess;
  if (stream->IsDeviceMemory(to, bytes) == (kind == cudaMemcpyDeviceToHost) ||
      stream->IsDeviceMemory(from, bytes) == (kind == cudaMemcpyHostToDevice)) {
    return cudaErrorInvalidValue;
  }
  if (kind == cudaMemcpyHostToDevice) {
    // CUDA stages pageable memory before it returns.
    stream->Enqueue([to, staged = std::string(static_cast<const char*>(from), bytes)] {
      std::memcpy(to, staged.data(), staged.size());
    });
  } else {
    stream->Enqueue([=] { std::memcpy(to, from, bytes); });
  }
  return cudaSuccess;
}

cudaError_t cudaMemsetAsync(void* to, int value, size_t bytes, cudaStream_t stream) {
  if (!stream) return cudaErrorInvalidResourceHandle;
  if (!stream->IsDeviceMemory(to, bytes)) return cudaErrorInvalidValue;
  stream->Enqueue([=] { std::memset(to, value, bytes); });
  return cudaSuccess;
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  if (!stream) return cudaErrorInvalidResourceHandle;
  if (!stream->settings.may_synchronize) return cudaErrorNotPermitted;
  stream->Drain();
  return cudaSuccess;
}

const char* cudaGetErrorString(cudaError_t error) {
  constexpr const char* kMessages[] = {"no error", "a pointer is on the wrong side of the bus",
                                       "invalid grid or block size", "not onnxruntime's stream",
                                       "the host waited for the stream"};
  return kMessages[error];
}
