// An op library that holds only the CUDA kernels, compiled for the host. They see onnxruntime through a table
// with a few entries replaced, so that real onnxruntime runs them on its CPU provider while each finds a
// stream, an allocator and its tensors in device memory.
#include <algorithm>
#include <map>
#include <set>

#include "cuda/kernels.h"
#include "cudnn/objects.h"
#include "stream.h"

namespace emulation {
namespace {

using dragon::Check;

enum Entry {
#define ORT_ENTRY(index, Result, Name, Parameters) k##Name = index,
#include "ort/entries/device_entries.inc"
#include "ort/entries/kernel_entries.inc"
#include "ort/entries/session_entries.inc"
#undef ORT_ENTRY
  kEntriesInVersion18 = 280,
};

const OrtApi* real;
void* table[kEntriesInVersion18];
const OrtApi& patched = *reinterpret_cast<const OrtApi*>(table);
// The functions that Registry gives every op.
OrtCustomOp registered;

size_t BytesIn(const OrtValue* value) {
  OrtTensorTypeAndShapeInfo* info = nullptr;
  dragon::DataType type{};
  size_t rank = 0;
  Check(*real, real->GetTensorTypeAndShape(value, &info));
  Check(*real, real->GetTensorElementType(info, &type));
  Check(*real, real->GetDimensionsCount(info, &rank));
  dragon::Dims dims(rank);
  Check(*real, real->GetDimensions(info, dims.data(), rank));
  real->ReleaseTensorTypeAndShapeInfo(info);
  return dragon::SizeOf(dims) * (type == dragon::kInt64 ? 8 : type == dragon::kFloat16 ? 2 : 4);
}

// One run of one node.
struct Run {
  struct Mirror {
    void *host, *device;
    size_t bytes;
  };

  Stream stream;
  cudnnContext cudnn{&stream};
  std::set<const OrtValue*> on_host;
  std::map<const OrtValue*, Mirror> mirrors;
  std::set<const OrtValue*> outputs;
  std::set<void*> scratch;

  // The copy is as misaligned as the original, which a test chooses through its feeds.
  void* DeviceData(OrtValue* value) {
    if (const auto known = mirrors.find(value); known != mirrors.end()) return known->second.device;
    Mirror& mirror = mirrors[value] = {nullptr, nullptr, BytesIn(value)};
    Check(*real, real->GetTensorMutableData(value, &mirror.host));
    mirror.device = stream.Allocate(mirror.bytes, reinterpret_cast<uintptr_t>(mirror.host) % 16);
    if (!outputs.count(value))
      cudaMemcpyAsync(mirror.device, mirror.host, mirror.bytes, cudaMemcpyHostToDevice, &stream);
    return mirror.device;
  }

  void Finish() {
    if (!scratch.empty()) dragon::Fail("scratch memory was not freed");
    for (const OrtValue* value : outputs) {
      const Mirror& mirror = mirrors.at(value);
      cudaMemcpyAsync(mirror.host, mirror.device, mirror.bytes, cudaMemcpyDeviceToHost, &stream);
    }
    stream.Drain();
  }
};

thread_local Run* run;

struct Node {
  const OrtCustomOp* op;
  void* kernel = nullptr;
};

OrtStatus* CreateNode(const OrtCustomOp* op, const OrtApi*, const OrtKernelInfo* info, void** result) {
  Node node{op};
  if (OrtStatus* status = registered.CreateKernelV2(op, &patched, info, &node.kernel)) return status;
  *result = new Node(node);
  return nullptr;
}

void DestroyNode(void* node) {
  registered.KernelDestroy(static_cast<Node*>(node)->kernel);
  delete static_cast<Node*>(node);
}

OrtStatus* Compute(void* node, OrtKernelContext* context) {
  const auto [op, kernel] = *static_cast<Node*>(node);
  Run current;
  run = &current;
  for (size_t i = 0; i < op->GetInputTypeCount(op); ++i) {
    if (op->GetInputMemoryType(op, i) != OrtMemTypeCPUInput) continue;
    const OrtValue* value = nullptr;
    if (OrtStatus* status = real->KernelContext_GetInput(context, i, &value)) return status;
    current.on_host.insert(value);
  }
  if (OrtStatus* status = registered.KernelComputeV2(kernel, context)) return status;
  try {
    current.Finish();
    return nullptr;
  } catch (const std::exception& error) {
    return real->CreateStatus(ORT_FAIL, (std::string("emulation: ") + error.what()).c_str());
  }
}

OrtStatus* AddToDomain(OrtCustomOpDomain* domain, OrtCustomOp* op) {
  registered = *op;
  op->GetExecutionProviderType = [](const OrtCustomOp*) { return "CPUExecutionProvider"; };
  op->CreateKernelV2 = CreateNode;
  op->KernelDestroy = DestroyNode;
  op->KernelComputeV2 = Compute;
  return real->CustomOpDomain_Add(domain, op);
}

OrtStatus* GetOutput(OrtKernelContext* context, size_t index, const int64_t* dims, size_t rank,
                     OrtValue** value) {
  if (OrtStatus* status = real->KernelContext_GetOutput(context, index, dims, rank, value)) return status;
  run->outputs.insert(*value);
  return nullptr;
}

OrtStatus* GetData(OrtValue* value, void** data) {
  if (run->on_host.count(value)) return real->GetTensorMutableData(value, data);
  *data = run->DeviceData(value);
  return nullptr;
}

OrtStatus* GetStream(const OrtKernelContext*, void** stream) {
  *stream = &run->stream;
  return nullptr;
}

// The numbers are those of onnxruntime's cuda_resource.h.
OrtStatus* GetResource(const OrtKernelContext*, int version, int id, void** resource) {
  if (version > 3) return real->CreateStatus(ORT_FAIL, "resource version unsupported");
  const Settings& settings = run->stream.settings;
  *resource = nullptr;
  if (id == 10001 && settings.cudnn_fault != "absent") *resource = &run->cudnn;
  if (id == 10011) *resource = reinterpret_cast<void*>(settings.allow_tf32);
  return nullptr;
}

OrtStatus* GetScratch(const OrtKernelContext*, const OrtMemoryInfo*, size_t bytes, void** data) {
  if (bytes > size_t{1} << 30) return real->CreateStatus(ORT_FAIL, "the emulated device is out of memory");
  run->scratch.insert(*data = run->stream.Allocate(bytes));
  return nullptr;
}

OrtStatus* FreeScratch(OrtAllocator*, void* data) {
  run->scratch.erase(data);
  run->stream.Free(data);
  return nullptr;
}

const dragon::Registry* MakeRegistry(const OrtApi* api) {
  real = api;
  std::copy_n(reinterpret_cast<void* const*>(api), kEntriesInVersion18, table);
  table[kCustomOpDomain_Add] = reinterpret_cast<void*>(AddToDomain);
  table[kKernelContext_GetOutput] = reinterpret_cast<void*>(GetOutput);
  table[kGetTensorMutableData] = reinterpret_cast<void*>(GetData);
  table[kKernelContext_GetGPUComputeStream] = reinterpret_cast<void*>(GetStream);
  table[kKernelContext_GetResource] = reinterpret_cast<void*>(GetResource);
  table[kKernelContext_GetScratchBuffer] = reinterpret_cast<void*>(GetScratch);
  table[kAllocatorFree] = reinterpret_cast<void*>(FreeScratch);
  auto* registry = new dragon::Registry(patched);
  dragon::cuda::AddKernels(*registry);
  return registry;
}

}  // namespace
}  // namespace emulation

extern "C" [[gnu::visibility("default")]] OrtStatus* RegisterCustomOps(OrtSessionOptions* options,
                                                                       const OrtApiBase* base) {
  static const dragon::Registry* registry = emulation::MakeRegistry(base->GetApi(kOrtApiVersion));
  registry->AttachTo(options);
  return nullptr;
}
