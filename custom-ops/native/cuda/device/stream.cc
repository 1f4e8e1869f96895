#include "cuda/device/stream.h"

namespace dragon::cuda {

void CheckCuda(cudaError_t error, const char* action) {
  if (error != cudaSuccess) Fail("CUDA could not ", action, ": ", cudaGetErrorString(error));
}

Stream::Stream(const Context& context) : context_(context) {
  const OrtApi& api = context.api();
  void* stream = nullptr;
  Check(api, api.KernelContext_GetGPUComputeStream(context.handle(), &stream));
  stream_ = static_cast<cudaStream_t>(stream);

  // No op takes its first input on the host, so that input tells which device this is.
  const OrtValue* first = nullptr;
  Check(api, api.KernelContext_GetInput(context.handle(), 0, &first));
  Check(api, api.GetTensorMemoryInfo(first, &memory_));
  Check(api, api.KernelContext_GetAllocator(context.handle(), memory_, &allocator_));
}

// The kernels may not have run yet. That is safe because KernelContext_GetScratchBuffer, unlike the
// allocator's own Alloc, ties memory to our stream: the arena gives it only to work that is ordered after
// ours.
Stream::~Stream() {
  const OrtApi& api = context_.api();
  for (void* data : scratch_) api.ReleaseStatus(api.AllocatorFree(allocator_, data));
  api.ReleaseAllocator(allocator_);
}

void* Stream::Allocate(size_t bytes) {
  if (bytes == 0) return nullptr;
  const OrtApi& api = context_.api();
  void* data = nullptr;
  Check(api, api.KernelContext_GetScratchBuffer(context_.handle(), memory_, bytes, &data));
  if (!data) Fail("the GPU has no room for ", bytes, " bytes of scratch memory");
  scratch_.push_back(data);
  return data;
}

unsigned long long* Stream::Counter() {
  auto* counter = Scratch<unsigned long long>(1);
  Clear(counter, sizeof(*counter));
  return counter;
}

void Stream::Clear(void* data, size_t bytes) const {
  if (bytes > 0) CheckCuda(cudaMemsetAsync(data, 0, bytes, stream_), "clear memory");
}

void Stream::Copy(void* to, const void* from, size_t bytes, cudaMemcpyKind kind) const {
  if (bytes > 0) CheckCuda(cudaMemcpyAsync(to, from, bytes, kind, stream_), "copy memory");
}

}  // namespace dragon::cuda
