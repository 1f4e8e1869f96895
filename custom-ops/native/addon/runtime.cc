#include "addon/runtime.h"

#include <mutex>
#include <stdexcept>

namespace dragon::addon {
namespace {

// Never released: sessions and tensors may live until the process ends.
Runtime runtime;

}  // namespace

void OpenRuntime(const std::string& path, int log_level) {
  static std::mutex mutex;
  const std::lock_guard lock(mutex);
  if (runtime.host_memory) return;
  // A worker's process.env does not reach the environment that onnxruntime reads.
  os::SetVariableIfUnset("ORT_DISABLE_TELEMETRY", "1");
  runtime.base = Library(path).Get<const OrtApiBase*()>("OrtGetApiBase")();
  runtime.api = runtime.base->GetApi(kOrtApiVersion);
  if (!runtime.api) {
    throw std::runtime_error(std::string("onnxruntime ") + runtime.base->GetVersionString() + " is too old");
  }
  Check(Api().CreateEnv(static_cast<OrtLoggingLevel>(log_level), "dragon-onnx", &runtime.env));
  Check(Api().GetAllocatorWithDefaultOptions(&runtime.allocator));
  Check(Api().CreateCpuMemoryInfo(OrtDeviceAllocator, OrtMemTypeDefault, &runtime.host_memory));
}

const Runtime& TheRuntime() { return runtime; }

void Check(OrtStatus* status) {
  if (const Owned<OrtStatus> owned{status}) throw std::runtime_error(Api().GetErrorMessage(status));
}

std::vector<const char*> CStrings(const std::vector<std::string>& strings) {
  std::vector<const char*> pointers;
  for (const std::string& text : strings) pointers.push_back(text.c_str());
  return pointers;
}

}  // namespace dragon::addon
