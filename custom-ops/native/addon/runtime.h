// The process's one onnxruntime: the library that onnxruntime-node ships, or our copy of it.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "ort/api.h"
#include "system/system.h"

namespace dragon::addon {

// A shared library, loaded for good.
class Library {
 public:
  enum Scope { kLocal, kGlobal };

  explicit Library(const std::string& path, Scope scope = kLocal)
      : handle_(os::OpenLibrary(path, scope == kGlobal)) {}

  template <class Function>
  Function* Get(const char* name) const {
    return reinterpret_cast<Function*>(os::FindSymbol(handle_, name));
  }

 private:
  void* handle_;
};

struct Runtime {
  const OrtApiBase* base;
  const OrtApi* api;
  OrtEnv* env;
  OrtAllocator* allocator;
  OrtMemoryInfo* host_memory;
};

// Only the first call, on any thread, does the work. Nothing below may be used before it.
void OpenRuntime(const std::string& path, int log_level);

const Runtime& TheRuntime();
inline const OrtApi& Api() { return *TheRuntime().api; }

// Throws the status, if there is one.
void Check(OrtStatus* status);

struct Release {
  void operator()(OrtCUDAProviderOptionsV2* p) const { Api().ReleaseCUDAProviderOptions(p); }
  void operator()(OrtIoBinding* p) const { Api().ReleaseIoBinding(p); }
  void operator()(OrtMemoryInfo* p) const { Api().ReleaseMemoryInfo(p); }
  void operator()(OrtRunOptions* p) const { Api().ReleaseRunOptions(p); }
  void operator()(OrtSession* p) const { Api().ReleaseSession(p); }
  void operator()(OrtSessionOptions* p) const { Api().ReleaseSessionOptions(p); }
  void operator()(OrtStatus* p) const { Api().ReleaseStatus(p); }
  void operator()(OrtTensorTypeAndShapeInfo* p) const { Api().ReleaseTensorTypeAndShapeInfo(p); }
  void operator()(OrtTypeInfo* p) const { Api().ReleaseTypeInfo(p); }
  void operator()(OrtValue* p) const { Api().ReleaseValue(p); }
  // What onnxruntime took from the default allocator.
  void operator()(void* p) const { Release()(Api().AllocatorFree(TheRuntime().allocator, p)); }
};

template <class T>
using Owned = std::unique_ptr<T, Release>;

// Turns the output parameter of a C call into an owner: Make<OrtValue>([&](auto out) { return Call(out); }).
template <class T, class Call>
Owned<T> Make(Call call) {
  T* made = nullptr;
  Check(call(&made));
  return Owned<T>(made);
}

std::vector<const char*> CStrings(const std::vector<std::string>& strings);

}  // namespace dragon::addon
