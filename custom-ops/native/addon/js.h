// Small conversions to and from JavaScript. custom-ops/node/native/addon.ts declares what crosses, and checks
// it first.
#pragma once

#include <napi.h>

#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

namespace dragon::addon {

inline std::string Text(Napi::Value value) { return value.As<Napi::String>(); }
inline int64_t Integer(Napi::Value value) { return value.As<Napi::Number>(); }

template <class T, class Convert>
std::vector<T> FromArray(Napi::Value value, Convert convert) {
  const auto array = value.As<Napi::Array>();
  std::vector<T> items(array.Length());
  for (uint32_t i = 0; i < items.size(); ++i) items[i] = convert(array.Get(i));
  return items;
}

template <class Convert>
Napi::Array MakeArray(Napi::Env env, size_t length, Convert item_at) {
  auto array = Napi::Array::New(env, length);
  for (uint32_t i = 0; i < length; ++i) array.Set(i, item_at(i));
  return array;
}

struct Bytes {
  char* data;
  size_t size;
};

// The memory of a typed array. Keeping the array alive does not keep this: any JavaScript that can reach its
// buffer may transfer or shrink it.
inline Bytes BytesOf(Napi::Value value) {
  void* data = nullptr;
  if (napi_get_typedarray_info(value.Env(), value, nullptr, nullptr, &data, nullptr, nullptr) != napi_ok) {
    throw std::runtime_error("A tensor's data must be a typed array.");
  }
  return {static_cast<char*>(data), Napi::TypedArray(value.Env(), value).ByteLength()};
}

// Whether a typed array lies in a SharedArrayBuffer.
inline bool IsShared(Napi::Value array) {
  napi_value buffer = nullptr;
  napi_get_typedarray_info(array.Env(), array, nullptr, nullptr, nullptr, &buffer, nullptr);
  return !Napi::Value(array.Env(), buffer).IsArrayBuffer();
}

// JavaScript's share of a native object, which it can give up ahead of garbage collection.
using Share = std::shared_ptr<void>;

inline Napi::Value ToHandle(Napi::Env env, Share object) {
  return Napi::External<Share>::New(env, new Share(std::move(object)), [](Napi::Env, Share* s) { delete s; });
}

template <class T>
std::shared_ptr<T> FromHandle(Napi::Value handle) {
  const Share& object = *handle.As<Napi::External<Share>>().Data();
  if (!object) throw std::runtime_error("The session or tensor has been released.");
  return std::static_pointer_cast<T>(object);
}

inline void ReleaseHandle(const Napi::CallbackInfo& info) {
  info[0].As<Napi::External<Share>>().Data()->reset();
}

}  // namespace dragon::addon
