#pragma once

#include <optional>
#include <string>
#include <vector>

#include "addon/js.h"
#include "addon/runtime.h"
#include "addon/session/memory_pool.h"

namespace dragon::addon {

struct Session {
  std::optional<PoolUser> pool;  // First, so that it outlives the session's memory.
  Owned<OrtSession> ort;
  std::vector<std::string> input_names;
  std::vector<std::string> output_names;
  // For each output, whether it stays in `device_memory`. Empty when none does.
  std::vector<bool> on_device;
  Owned<OrtMemoryInfo> device_memory;
  bool has_collectives = false;
};

// The functions that JavaScript calls are documented in custom-ops/node/native/addon.ts.
Napi::Value CreateSession(const Napi::CallbackInfo& info);
void KeepOnDevice(const Napi::CallbackInfo& info);
Napi::Value EndProfiling(const Napi::CallbackInfo& info);

}  // namespace dragon::addon
