// From `SessionSettings` and `RunSettings` of custom-ops/node/native/addon.ts.
#pragma once

#include "addon/js.h"
#include "addon/runtime.h"

namespace dragon::addon {

Owned<OrtSessionOptions> ReadSessionOptions(Napi::Object settings);

// `settings` may be undefined.
Owned<OrtRunOptions> ReadRunOptions(Napi::Value settings);

}  // namespace dragon::addon
