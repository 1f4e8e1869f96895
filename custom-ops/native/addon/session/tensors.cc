#include "addon/session/tensors.h"

#include <algorithm>
#include <cstring>
#include <functional>
#include <iterator>
#include <numeric>
#include <optional>

#include "addon/session/memory_pool.h"

namespace dragon::addon {
namespace {

// Below this, a copy costs less than the finalizer of a shared buffer.
constexpr size_t kLeastSharedBytes = 16 << 10;

// From here on, how soon V8 collects an output shows in the time of a run.
constexpr int64_t kLargeBytes = 8 << 20;

// By ONNX type number. Zero for strings, and for the types that no session may have.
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

Owned<OrtValue> ValueOver(Bytes memory, ONNXTensorElementDataType element, const std::vector<int64_t>& dims) {
  return Make<OrtValue>([&](auto out) {
    return Api().CreateTensorWithDataAsOrtValue(TheRuntime().host_memory, memory.data, memory.size,
                                                dims.data(), dims.size(), element, out);
  });
}

Value AllocateLike(const OrtValue* value) {
  const TensorType type(value);
  const std::shared_ptr<void> block = TakeFromPool(type.bytes());
  auto like = ValueOver({static_cast<char*>(block.get()), type.bytes()}, type.element, type.dims);
  return Value(like.release(), [block](OrtValue* done) { Release()(done); });
}

void CopyData(void* to, OrtValue* from) {
  if (const size_t bytes = TensorType(from).bytes()) std::memcpy(to, DataOf(from), bytes);
}

// A tensor on its way in.
struct Argument {
  const Napi::Array parts;
  const Napi::Value data;

  explicit Argument(Napi::Value tensor) : parts(tensor.As<Napi::Array>()), data(parts.Get(2u)) {}

  Value InPlace() const {
    if (data.IsExternal()) return FromHandle<OrtValue>(data);
    const auto element = static_cast<ONNXTensorElementDataType>(Integer(parts.Get(0u)));
    const auto dims = FromArray<int64_t>(parts.Get(1u), Integer);
    if (element == ONNX_TENSOR_ELEMENT_DATA_TYPE_STRING) return ReadStrings(dims, data);
    return ValueOver(BytesOf(data), element, dims);
  }

  // Node-API cannot pin a buffer. Shared ones stay, but another thread could change an index after its check.
  bool IsExposed(Caller caller) const {
    if (!data.IsTypedArray() || parts.Get(3u).ToBoolean()) return false;
    return caller == Caller::kGoesOn || IsShared(data);
  }
};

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
  CopyData(buffer.Data(), value.get());
  return buffer;
}

// V8 runs a full collection whenever external memory has grown by 64 MB: every other run, with outputs of
// 25 MB. So we report such outputs in advance, many at once, and cancel V8's own count of each as it is made.
// Its total is never too low, and in between its young collections free them (see
// custom-ops/node/native/reclaim.ts).
thread_local int64_t reported_in_advance = 0;

bool IsReportedInAdvance(int64_t bytes) { return bytes >= kLargeBytes && bytes < 64 << 20; }

void SpaceOutFullCollections(Napi::Env env, int64_t bytes) {
  constexpr int64_t kMostInAdvance = 512 << 20, kOutputsAtOnce = 16;
  if (!IsReportedInAdvance(bytes)) return;
  const int64_t top_up = reported_in_advance < bytes ? std::min(bytes * kOutputsAtOnce, kMostInAdvance) : 0;
  reported_in_advance += top_up - bytes;
  Napi::MemoryManagement::AdjustExternalMemory(env, top_up - bytes);
}

// Collecting the buffer returns its memory to the pool, so a later run writes to warm pages.
Napi::Value ShareBytes(Napi::Env env, const Value& value, size_t bytes) {
  auto owner = std::make_unique<Value>(value);
  const auto finalize = [](napi_env, void*, void* hint) { delete static_cast<Value*>(hint); };
  napi_value buffer = nullptr;
  const napi_status status =
      napi_create_external_arraybuffer(env, DataOf(value.get()), bytes, finalize, owner.get(), &buffer);
  if (status == napi_no_external_buffers_allowed) return CopyBytes(env, value, bytes);  // Electron.
  // Node may have run the finalizer even where the call failed.
  Value* held = owner.release();
  NAPI_THROW_IF_FAILED(env, status, {});
  SpaceOutFullCollections(env, bytes);
  NAPI_THROW_IF_FAILED(env, napi_wrap(env, buffer, held, nullptr, nullptr, nullptr), {});
  return {env, buffer};
}

Napi::Value WriteData(Napi::Env env, const Output& output, const TensorType& type, size_t least_shared) {
  const auto& [value, handover] = output;
  if (handover == Handover::kHandle) return ToHandle(env, value);
  if (type.element == ONNX_TENSOR_ELEMENT_DATA_TYPE_STRING)
    return WriteStrings(env, value.get(), type.count());
  const size_t bytes = type.bytes();
  const bool share = handover == Handover::kShare && bytes >= least_shared;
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
  return (count() * bits + 7) / 8;
}

void* DataOf(OrtValue* value) {
  void* data = nullptr;
  Check(Api().GetTensorMutableData(value, &data));
  return data;
}

Value ReadInput(Napi::Value tensor, Caller caller) {
  const Argument input(tensor);
  const Value value = input.InPlace();
  if (!input.IsExposed(caller)) return value;
  const Value copy = AllocateLike(value.get());
  CopyData(DataOf(copy.get()), value.get());
  return copy;
}

Target::Target(Napi::Value tensor, Caller caller) {
  if (tensor.IsUndefined()) return;
  const Argument target(tensor);
  value_ = target.InPlace();
  if (!target.IsExposed(caller)) return;
  value_ = AllocateLike(value());
  copy_to_ = Napi::Persistent(target.data);
}

void Target::Deliver() const {
  if (copy_to_.IsEmpty()) return;
  const Bytes bytes = BytesOf(copy_to_.Value());
  if (bytes.size < TensorType(value()).bytes()) {
    throw std::runtime_error("The buffer of a tensor in fetches was transferred or shrunk during the run.");
  }
  CopyData(bytes.data, value());
}

void FreeOutput(const Napi::CallbackInfo& info) {
  auto buffer = info[0].As<Napi::ArrayBuffer>();
  void* held = nullptr;
  // A buffer that was transferred has a new owner.
  if (buffer.IsDetached() || napi_unwrap(info.Env(), buffer, &held) != napi_ok) return;
  const Value value = std::move(*static_cast<Value*>(held));
  // Its share serves the next output, so V8 sees no change and starts no collection.
  if (const int64_t bytes = buffer.ByteLength(); IsReportedInAdvance(bytes)) {
    reported_in_advance += bytes;
    Napi::MemoryManagement::AdjustExternalMemory(info.Env(), bytes);
  }
  buffer.Detach();
}

Napi::Array WriteTensors(Napi::Env env, const std::vector<Output>& outputs) {
  std::vector<std::optional<TensorType>> types(outputs.size());
  size_t least_shared = kLeastSharedBytes;
  for (size_t i = 0; i < outputs.size(); ++i) {
    if (!outputs[i].value) continue;
    // Allocating a copy would start a young collection, which a large output would survive into old age.
    if (types[i].emplace(outputs[i].value.get()).bytes() >= kLargeBytes) least_shared = 1;
  }
  return MakeArray(env, outputs.size(), [&](size_t i) -> Napi::Value {
    if (!types[i]) return env.Undefined();
    const std::vector<int64_t>& dims = types[i]->dims;
    auto parts = Napi::Array::New(env, 3);
    parts.Set(0u, static_cast<int>(types[i]->element));
    parts.Set(1u, MakeArray(env, dims.size(), [&](size_t axis) { return static_cast<double>(dims[axis]); }));
    parts.Set(2u, WriteData(env, outputs[i], *types[i], least_shared));
    return parts;
  });
}

}  // namespace dragon::addon
