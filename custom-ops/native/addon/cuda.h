// What the addon needs for CUDA. It links to none of it, so it loads on any machine.
#pragma once

#include "addon/js.h"
#include "addon/runtime.h"

namespace dragon::addon {

// Appends the CUDA provider, and gives the memory of its device.
Owned<OrtMemoryInfo> UseCuda(OrtSessionOptions* options, Napi::Object placement);

void ProbeCudaProvider(const Napi::CallbackInfo& info);
Napi::Value ProbeCudaDriver(const Napi::CallbackInfo& info);
Napi::Value Download(const Napi::CallbackInfo& info);

}  // namespace dragon::addon
