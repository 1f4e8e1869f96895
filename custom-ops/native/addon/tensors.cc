#include "addon/tensors.h"

#include <cstring>
#include <functional>
#include <iterator>
#include <numeric>

namespace dragon::addon {
namespace {

// Below this, a copy costs less than the finalizer of a shared buffer.
constexpr size_t kLeastSharedBytes = 16 << 10;

// By ONNX type number. Zero where JavaScript has no such tensor.
constexpr size_t kElementBits[] = {0,  32, 8, 8, 16, 16, 32, 64, 0, 8, 16, 64,
                                   32, 64, 0, 0, 0,  0,  0,  0,  0, 4, 4};

Value ReadStrings(const std::vector<int64_t>& dims, Napi::Value data) {
  const auto strings = FromArray<std::string>(data, Text);
  Value value = Make<OrtValue>([&](auto out) {
    return Api().CreateTensorAsOrtValue(TheRuntime().allocator, dims.data(), dims.size(),
                                        ONNX_TENSOR_ELEMENT_DATA_TYPE_STRING, out);
  });
  if (TensorType(value.get()).count() != strings.size()) {
    throw std::runtime_error("A string tensor's data does not fill its shape.");
  }
  for (size_t i = 0; i < strings.size(); ++i) {
    char* element = nullptr;
    Check(Api().GetResizedStringTensorElementBuffer(value.get(), i, strings[i].size(), &element));
    strings[i].copy(element, strings[i].size());
  }
  return value;
}

Napi::Value WriteStrings(Napi::Env env, const OrtValue* value, size_t count) {
  return MakeArray(env, count, [&](size_t i) {
    size_t length = 0;
    Check(Api().GetStringTensorElementLength(value, i, &length));
    std::string text(length, '\0');
    Check(Api().GetStringTensorElement(value, length, i, text.data()));
    return Napi::String::New(env, text);
  });
}

Napi::Value CopyBytes(Napi::Env env, const Value& value, size_t bytes) {
  auto buffer = Napi::ArrayBuffer::New(env, bytes);
  if (bytes) std::memcpy(buffer.Data(), DataOf(value.get()), bytes);
  return buffer;
}

// Collecting the buffer returns its memory to onnxruntime's arena, so a later run writes to warm pages.
Napi::Value ShareBytes(Napi::Env env, const Value& value, size_t bytes) {
  auto owner = std::make_unique<Value>(value);
  const auto finalize = [](napi_env, void*, void* hint) { delete static_cast<Value*>(hint); };
  napi_value buffer = nullptr;
  const napi_status status =
      napi_create_external_arraybuffer(env, DataOf(value.get()), bytes, finalize, owner.get(), &buffer);
  if (status == napi_no_external_buffers_allowed) return CopyBytes(env, value, bytes);  // Electron.
  // Node may have run the finalizer even where the call failed.
  static_cast<void>(owner.release());
  NAPI_THROW_IF_FAILED(env, status, {});
  return {env, buffer};
}

Napi::Value WriteData(Napi::Env env, const Value& value, const TensorType& type, Handover handover) {
  if (handover == Handover::kHandle) return ToHandle(env, value);
  if (type.element == ONNX_TENSOR_ELEMENT_DATA_TYPE_STRING)
    return WriteStrings(env, value.get(), type.count());
  const size_t bytes = type.bytes();
  const bool share = handover == Handover::kShare && bytes >= kLeastSharedBytes;
  return share ? ShareBytes(env, value, bytes) : CopyBytes(env, value, bytes);
}

}  // namespace

TensorType::TensorType(const OrtTensorTypeAndShapeInfo* info) {
  size_t rank = 0;
  Check(Api().GetTensorElementType(info, &element));
  Check(Api().GetDimensionsCount(info, &rank));
  dims.resize(rank);
  Check(Api().GetDimensions(info, dims.data(), rank));
}

TensorType::TensorType(const OrtValue* value)
    : TensorType(Make<OrtTensorTypeAndShapeInfo>([&](auto out) {
                   return Api().GetTensorTypeAndShape(value, out);
                 }).get()) {}

size_t TensorType::count() const {
  return std::accumulate(dims.begin(), dims.end(), size_t{1}, std::multiplies());
}

size_t TensorType::bytes() const {
  const size_t bits = size_t(element) < std::size(kElementBits) ? kElementBits[element] : 0;
  if (!bits)
    throw std::runtime_error("JavaScript has no tensor of ONNX type " + std::to_string(element) + ".");
  return (count() * bits + 7) / 8;
}

void* DataOf(OrtValue* value) {
  void* data = nullptr;
  Check(Api().GetTensorMutableData(value, &data));
  return data;
}

Value ReadTensor(Napi::Value tensor) {
  const auto parts = tensor.As<Napi::Array>();
  const Napi::Value data = parts.Get(2u);
  if (data.IsExternal()) return FromHandle<OrtValue>(data);
  const auto element = static_cast<ONNXTensorElementDataType>(Integer(parts.Get(0u)));
  const auto dims = FromArray<int64_t>(parts.Get(1u), Integer);
  if (element == ONNX_TENSOR_ELEMENT_DATA_TYPE_STRING) return ReadStrings(dims, data);
  const Bytes bytes = BytesOf(data);
  return Make<OrtValue>([&](auto out) {
    return Api().CreateTensorWithDataAsOrtValue(TheRuntime().host_memory, bytes.data, bytes.size, dims.data(),
                                                dims.size(), element, out);
  });
}

Napi::Value WriteTensor(Napi::Env env, const Value& value, Handover handover) {
  const TensorType type(value.get());
  auto parts = Napi::Array::New(env, 3);
  parts.Set(0u, static_cast<int>(type.element));
  parts.Set(1u,
            MakeArray(env, type.dims.size(), [&](size_t i) { return static_cast<double>(type.dims[i]); }));
  parts.Set(2u, WriteData(env, value, type, handover));
  return parts;
}

}  // namespace dragon::addon
