#include "addon/cuda.h"

#include <optional>

#include "addon/session/tensors.h"
#include "addon/workers.h"

namespace dragon::addon {

namespace {

// Loads the provider and what it links, but opens no GPU.
void AppendCudaProvider(OrtSessionOptions* options, int device, bool allow_tf32) {
  const auto cuda =
      Make<OrtCUDAProviderOptionsV2>([](auto out) { return Api().CreateCUDAProviderOptions(out); });
  const std::string id = std::to_string(device);
  const char* keys[] = {"device_id", "use_tf32"};
  const char* values[] = {id.c_str(), allow_tf32 ? "1" : "0"};
  Check(Api().UpdateCUDAProviderOptions(cuda.get(), keys, values, std::size(keys)));
  Check(Api().SessionOptionsAppendExecutionProvider_CUDA_V2(options, cuda.get()));
}

}  // namespace

Owned<OrtMemoryInfo> UseCuda(OrtSessionOptions* options, Napi::Object placement) {
  const int device = Integer(placement.Get("device"));
  AppendCudaProvider(options, device, placement.Get("allowTf32").ToBoolean());
  return Make<OrtMemoryInfo>([&](auto out) {
    return Api().CreateMemoryInfo("Cuda", OrtDeviceAllocator, device, OrtMemTypeDefault, out);
  });
}

void ProbeCudaProvider(const Napi::CallbackInfo& info) {
  const auto options = Make<OrtSessionOptions>([](auto out) { return Api().CreateSessionOptions(out); });
  AppendCudaProvider(options.get(), Integer(info[0]), /*allow_tf32=*/false);
}

Napi::Value ProbeCudaDriver(const Napi::CallbackInfo& info) {
  std::optional<Library> driver;
  try {
    driver.emplace("libcuda.so.1");
  } catch (const std::runtime_error&) {
    return info.Env().Undefined();
  }
  int devices = 0;
  int status = driver->Get<int(unsigned)>("cuInit")(0);
  if (status == 0) status = driver->Get<int(int*)>("cuDeviceGetCount")(&devices);
  auto result = Napi::Object::New(info.Env());
  result.Set("status", status);
  result.Set("devices", devices);
  return result;
}

Napi::Value Download(const Napi::CallbackInfo& info) {
  const Value value = FromHandle<OrtValue>(info[0]);
  const Bytes host = BytesOf(info[1]);
  const auto copy = Library(Text(info[2])).Get<const char*(void*, const void*, size_t)>("DragonCopyToHost");
  if (host.size != TensorType(value.get()).bytes()) throw std::runtime_error("The tensor has another size.");
  return WorkersOf(info.Env()).Submit(info, {[=] {
                                        if (host.size == 0) return;
                                        if (const char* error =
                                                copy(host.data, DataOf(value.get()), host.size))
                                          throw std::runtime_error(error);
                                      }});
}

}  // namespace dragon::addon
