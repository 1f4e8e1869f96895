#include "cuda/convolution/provider_cudnn.h"

#include <dlfcn.h>

#include "ort/error.h"

namespace dragon::cuda {
namespace {

constexpr const char* kLibrary = "libcudnn.so.9";

// As in onnxruntime's cuda_resource.h.
constexpr int kResourceVersion = 3;
enum Resource { kCudnnHandle = 10001, kUseTf32 = 10011 };

// An option comes as the pointer's own bits.
void* ProviderResource(const Context& context, Resource resource) {
  const OrtApi& api = context.api();
  void* found = nullptr;
  Check(api, api.KernelContext_GetResource(context.handle(), kResourceVersion, resource, &found));
  return found;
}

}  // namespace

void* FindInCudnn(const char* name) {
  // This finds a loaded library by its soname, wherever it came from. It is never closed.
  void* library = dlopen(kLibrary, RTLD_NOW | RTLD_NOLOAD);
  if (!library) Fail("onnxruntime's CUDA provider has not loaded ", kLibrary);
  void* function = dlsym(library, name);
  if (!function) Fail(kLibrary, " has no ", name);
  return function;
}

void CheckCudnn(cudnnStatus_t status, const char* action) {
  if (status != CUDNN_STATUS_SUCCESS)
    Fail("cuDNN could not ", action, ": ", DRAGON_CUDNN(cudnnGetErrorString)(status));
}

cudnnHandle_t CudnnHandle(const Context& context) {
  void* handle = ProviderResource(context, kCudnnHandle);
  if (!handle) Fail("onnxruntime's CUDA provider runs without cuDNN. Put ", kLibrary, " on LD_LIBRARY_PATH");
  return static_cast<cudnnHandle_t>(handle);
}

bool AllowsTf32(const Context& context) { return ProviderResource(context, kUseTf32) != nullptr; }

}  // namespace dragon::cuda
