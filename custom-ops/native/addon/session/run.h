#pragma once

#include <napi.h>

namespace dragon::addon {

Napi::Value RunInBackground(const Napi::CallbackInfo& info);
Napi::Value RunNow(const Napi::CallbackInfo& info);

}  // namespace dragon::addon
