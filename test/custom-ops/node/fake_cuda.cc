// Stands in for the NVIDIA driver, for our CUDA library, and for an onnxruntime with the CUDA provider. Its
// "device memory" is host memory, so the addon's own CUDA path runs in the real onnxruntime.
#include <dlfcn.h>

#include <cstdlib>
#include <cstring>
#include <string>
#include <string_view>

#include "ort/api.h"

namespace {

constexpr size_t kEntries = 280;

const OrtApiBase* real_base;
void* table[kEntries];
char provider_options;

template <class Function>
void Replace(std::string_view name, Function* function) {
#define ORT_ENTRY(index, Result, Name, Parameters) \
  if (name == #Name) table[index] = reinterpret_cast<void*>(function);
#include "ort/entries/device_entries.inc"
#include "ort/entries/kernel_entries.inc"
#include "ort/entries/session_entries.inc"
}

const OrtApi& Real() { return *real_base->GetApi(kOrtApiVersion); }

OrtStatus* Succeed() { return nullptr; }

OrtStatus* CreateProviderOptions(void** out) {
  *out = &provider_options;
  return nullptr;
}

// Leaves each option where the test can read it.
OrtStatus* UpdateProviderOptions(void*, const char* const* keys, const char* const* values, size_t count) {
  for (size_t i = 0; i < count; ++i) setenv(("FAKE_PROVIDER_" + std::string(keys[i])).c_str(), values[i], 1);
  return nullptr;
}

OrtStatus* AppendProvider() {
  // Once it is loaded, the loader finds it by its soname.
  dlopen(std::getenv("FAKE_CUDNN"), RTLD_NOW);
  const char* error = std::getenv("FAKE_PROVIDER_ERROR");
  return error ? Real().CreateStatus(ORT_FAIL, error) : nullptr;
}

OrtStatus* CreateMemoryInfo(const char*, OrtAllocatorType type, int, OrtMemType kind, OrtMemoryInfo** out) {
  return Real().CreateCpuMemoryInfo(type, kind, out);
}

const OrtApi* GetApi(uint32_t) { return reinterpret_cast<const OrtApi*>(table); }

}  // namespace

extern "C" {

const OrtApiBase* OrtGetApiBase() {
  void* library = dlopen(std::getenv("REAL_ONNXRUNTIME"), RTLD_NOW);
  real_base = reinterpret_cast<const OrtApiBase* (*)()>(dlsym(library, "OrtGetApiBase"))();
  std::memcpy(table, &Real(), sizeof table);
  Replace("CreateCUDAProviderOptions", CreateProviderOptions);
  Replace("UpdateCUDAProviderOptions", UpdateProviderOptions);
  Replace("ReleaseCUDAProviderOptions", Succeed);
  Replace("SessionOptionsAppendExecutionProvider_CUDA_V2", AppendProvider);
  Replace("CreateMemoryInfo", CreateMemoryInfo);
  static const OrtApiBase base{GetApi, real_base->GetVersionString};
  return &base;
}

int cuInit(unsigned) { return std::atoi(std::getenv("FAKE_DRIVER_STATUS")); }

int cuDeviceGetCount(int* count) {
  *count = 1;
  return 0;
}

void DragonAddCudaKernels(void*, void*) {}

const char* DragonCopyToHost(void* host, const void* device, size_t bytes) {
  std::memcpy(host, device, bytes);
  return nullptr;
}
}
