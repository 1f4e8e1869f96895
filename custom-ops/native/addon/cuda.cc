#include "addon/cuda.h"

#include <optional>

#include "addon/session/tensors.h"
#include "addon/workers.h"

namespace dragon::addon {

namespace {

void AppendCudaProvider(OrtSessionOptions* options, int device) try {
  const auto cuda =
      Make<OrtCUDAProviderOptionsV2>([](auto out) { return Api().CreateCUDAProviderOptions(out); });
  const std::string id = std::to_string(device);
  const char* keys[] = {"device_id"};
  const char* values[] = {id.c_str()};
  Check(Api().UpdateCUDAProviderOptions(cuda.get(), keys, values, 1));
  Check(Api().SessionOptionsAppendExecutionProvider_CUDA_V2(options, cuda.get()));
} catch (const std::runtime_error& error) {
  throw std::runtime_error(
      std::string("onnxruntime's CUDA provider does not load. It needs the CUDA libraries and cuDNN on "
                  "LD_LIBRARY_PATH. ") +
      error.what());
}

}  // namespace

Owned<OrtMemoryInfo> UseCuda(OrtSessionOptions* options, Napi::Object placement) {
  // The op library only warns when this one does not load, and our ops would then run on the CPU.
  const Library kernels(Text(placement.Get("library")));
  const int device = Integer(placement.Get("device"));
  AppendCudaProvider(options, device);
  return Make<OrtMemoryInfo>([&](auto out) {
    return Api().CreateMemoryInfo("Cuda", OrtDeviceAllocator, device, OrtMemTypeDefault, out);
  });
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
