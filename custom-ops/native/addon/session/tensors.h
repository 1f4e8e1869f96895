// Tensors cross as `[ONNX type, dims, data]`. The data is a typed array on the way in and an ArrayBuffer on
// the way out; or an array of strings; or the handle of a value that stays on a device.
#pragma once

#include <vector>

#include "addon/js.h"
#include "addon/runtime.h"

namespace dragon::addon {

using Value = std::shared_ptr<OrtValue>;

struct TensorType {
  ONNXTensorElementDataType element;
  std::vector<int64_t> dims;

  explicit TensorType(const OrtTensorTypeAndShapeInfo* info);
  explicit TensorType(const OrtValue* value);

  size_t count() const;
  size_t bytes() const;
};

void* DataOf(OrtValue* value);

// Shares the typed array's memory.
Value ReadTensor(Napi::Value tensor);

enum class Handover {
  kShare,   // JavaScript gets the value's own memory, where that pays.
  kCopy,    // For memory that the value only borrows.
  kHandle,  // It stays on its device.
};

struct Output {
  Value value;
  Handover handover;
};

// The outputs of one run. A null value gives `undefined`.
Napi::Array WriteTensors(Napi::Env env, const std::vector<Output>& outputs);

}  // namespace dragon::addon
