// Tensors cross as `[ONNX type, dims, data]`. The data is a typed array on the way in and an ArrayBuffer on
// the way out; or an array of strings; or the handle of a value that stays on a device. On the way in, a
// fourth item says whether the array is private: out of reach of the user's code.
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

// Whether JavaScript goes on while a run uses its tensors.
enum class Caller { kWaits, kGoesOn };

// Uses the typed array's memory in place where no JavaScript can touch it during the run, and else a copy.
Value ReadInput(Napi::Value tensor, Caller caller);

// An output that the caller has allocated, or none for `undefined`. It is filled in place on the same terms.
class Target {
 public:
  Target() = default;
  Target(Napi::Value tensor, Caller caller);

  OrtValue* value() const { return value_.get(); }

  // After the run, on the JavaScript thread.
  void Deliver() const;

 private:
  Value value_;
  Napi::Reference<Napi::Value> copy_to_;
};

enum class Handover {
  kShare,   // JavaScript gets the value's own memory, where that pays.
  kCopy,    // For memory that the value only borrows.
  kHandle,  // It stays on its device.
};

struct Output {
  Value value;
  Handover handover;
};

// (buffer): empties the ArrayBuffer of an output that shares its memory, and frees that memory.
void FreeOutput(const Napi::CallbackInfo& info);

// The outputs of one run. A null value gives `undefined`.
Napi::Array WriteTensors(Napi::Env env, const std::vector<Output>& outputs);

}  // namespace dragon::addon
