// What the addon needs for CUDA. It links to none of it, so it loads on any machine.
#pragma once

#include "addon/js.h"
#include "addon/runtime.h"

namespace dragon::addon {

void AppendCudaProvider(OrtSessionOptions* options, int device);
Owned<OrtMemoryInfo> CudaMemory(int device);

Napi::Value ProbeCudaDriver(const Napi::CallbackInfo& info);
Napi::Value Download(const Napi::CallbackInfo& info);

}  // namespace dragon::addon
