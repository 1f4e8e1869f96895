// What the op library exports.
#include <exception>
#include <map>
#include <mutex>
#include <string>
#include <utility>

#include "cpu/all_reduce.h"
#include "cpu/instruction_set.h"
#include "cuda/loader.h"
#include "ort/registry.h"
#include "system/system.h"

namespace dragon {
namespace {

std::unique_ptr<Registry> MakeRegistry(const OrtApi& api, const InstructionSet& instruction_set) {
  // onnxruntime closes this library with each set of session options, but our kernels outlive those.
  os::OpenLibrary(os::ThisLibraryPath());
  auto registry = std::make_unique<Registry>(api);
  instruction_set.add_kernels(*registry);
  AddAllReduce(*registry);
  LoadCudaKernels(*registry);
  return registry;
}

// Registries are never freed: sessions may still use them while the process exits.
const Registry& RegistryFor(const OrtApi& api, const InstructionSet& instruction_set) {
  static std::mutex mutex;
  static auto& registries =
      *new std::map<std::pair<const OrtApi*, const InstructionSet*>, std::unique_ptr<Registry>>;
  const std::lock_guard<std::mutex> lock(mutex);
  std::unique_ptr<Registry>& registry = registries[{&api, &instruction_set}];
  if (!registry) registry = MakeRegistry(api, instruction_set);
  return *registry;
}

}  // namespace
}  // namespace dragon

// The entry point that every binding of onnxruntime calls.
DRAGON_EXPORT OrtStatus* RegisterCustomOps(OrtSessionOptions* options, const OrtApiBase* base) {
  const OrtApi* api = base->GetApi(kOrtApiVersion);
  try {
    if (!api) dragon::Fail("onnxruntime 1.18 or later is needed, but this is ", base->GetVersionString());
    dragon::RegistryFor(*api, dragon::ChooseInstructionSet()).AttachTo(options);
    return nullptr;
  } catch (const std::exception& error) {
    return base->GetApi(1)->CreateStatus(ORT_FAIL, (std::string("dragon-onnx: ") + error.what()).c_str());
  }
}

// What a session made now would run on: "avx512", "avx2" or "portable", or "none" when DRAGON_ONNX_ISA is
// misspelt.
DRAGON_EXPORT const char* DragonOnnxInstructionSet() {
  try {
    return dragon::ChooseInstructionSet().name;
  } catch (const std::exception&) {
    return "none";
  }
}

DRAGON_EXPORT bool DragonOnnxHasBfloat16() {
  return dragon::HasBfloat16() && std::string(DragonOnnxInstructionSet()) == "avx512";
}
