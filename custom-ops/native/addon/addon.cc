// The addon's entry point. custom-ops/node/native/addon.ts documents each function.
#include <napi.h>

#include "addon/cuda.h"
#include "addon/groups.h"
#include "addon/session/run.h"
#include "addon/session/session.h"
#include "addon/session/tensors.h"
#include "addon/workers.h"

namespace dragon::addon {
namespace {

Napi::Value Open(const Napi::CallbackInfo& info) {
  OpenRuntime(Text(info[0]), Integer(info[1]));
  return Napi::String::New(info.Env(), TheRuntime().base->GetVersionString());
}

Napi::Value InstructionSet(const Napi::CallbackInfo& info) {
  return Napi::String::New(info.Env(),
                           Library(Text(info[0])).Get<const char*()>("DragonOnnxInstructionSet")());
}

Napi::Value HasBfloat16(const Napi::CallbackInfo& info) {
  return Napi::Boolean::New(info.Env(), Library(Text(info[0])).Get<bool()>("DragonOnnxHasBfloat16")());
}

void ProbeLibrary(const Napi::CallbackInfo& info) { const Library library(Text(info[0])); }

// Leaving comes first, since it wakes our own waiting jobs.
void Shutdown(Napi::Env env) {
  LeaveGroupsOf(env);
  WorkersOf(env).Stop();
}

void ShutdownNow(const Napi::CallbackInfo& info) { Shutdown(info.Env()); }

Napi::Object Initialize(Napi::Env env, Napi::Object exports) {
  // Node closes an addon with the last worker that used it, but onnxruntime and the kernels still point into
  // it.
  os::OpenLibrary(os::ThisLibraryPath());
  env.SetInstanceData(new Workers(env));
  // Hooks run newest first, so this one runs before Node closes the workers' channel and frees any tensor.
  env.AddCleanupHook([env] { Shutdown(env); });

  exports.Set("open", Napi::Function::New<Open>(env));
  exports.Set("hasBfloat16", Napi::Function::New<HasBfloat16>(env));
  exports.Set("instructionSet", Napi::Function::New<InstructionSet>(env));
  exports.Set("probeLibrary", Napi::Function::New<ProbeLibrary>(env));
  exports.Set("shutdown", Napi::Function::New<ShutdownNow>(env));
  exports.Set("release", Napi::Function::New<ReleaseHandle>(env));
  exports.Set("freeOutput", Napi::Function::New<FreeOutput>(env));
  exports.Set("createSession", Napi::Function::New<CreateSession>(env));
  exports.Set("keepOnDevice", Napi::Function::New<KeepOnDevice>(env));
  exports.Set("endProfiling", Napi::Function::New<EndProfiling>(env));
  exports.Set("runInBackground", Napi::Function::New<RunInBackground>(env));
  exports.Set("runNow", Napi::Function::New<RunNow>(env));
  exports.Set("probeCudaDriver", Napi::Function::New<ProbeCudaDriver>(env));
  exports.Set("probeCudaProvider", Napi::Function::New<ProbeCudaProvider>(env));
  exports.Set("download", Napi::Function::New<Download>(env));
  ExportGroupFunctions(env, exports);
  return exports;
}

}  // namespace

NODE_API_MODULE(dragon_onnx, Initialize)

}  // namespace dragon::addon
