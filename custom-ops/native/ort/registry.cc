#include "ort/registry.h"

#include <algorithm>
#include <exception>
#include <string>
#include <string_view>

namespace dragon {
namespace {

// As in: SmoothL1Loss node "box_loss".
std::string DescribeNode(const OrtApi& api, const OrtKernelInfo* info, const char* op_name) {
  size_t size = 0;
  Check(api, api.KernelInfo_GetNodeName(info, nullptr, &size));
  std::string name(size, '\0');
  Check(api, api.KernelInfo_GetNodeName(info, name.data(), &size));
  return std::string(op_name) + " node \"" + name.c_str() + "\"";
}

template <class Action>
OrtStatus* StatusOf(const OrtApi& api, const std::string& node, const Action& action) {
  try {
    action();
    return nullptr;
  } catch (const std::exception& error) {
    return api.CreateStatus(ORT_INVALID_ARGUMENT, (node + ": " + error.what()).c_str());
  }
}

Signature WithFloatType(Signature signature, DataType type) {
  std::replace(signature.inputs.begin(), signature.inputs.end(), kFloat32Or16, type);
  std::replace(signature.outputs.begin(), signature.outputs.end(), kFloat32Or16, type);
  return signature;
}

}  // namespace

// What onnxruntime holds as the kernel of one node.
struct Registry::Node {
  const OrtApi& api;
  Methods methods;
  std::string description;
  void* kernel = nullptr;

  ~Node() { methods.destroy(kernel); }

  OrtStatus* Compute(OrtKernelContext* context) const {
    return StatusOf(api, description, [&] { methods.compute(kernel, Context(api, context)); });
  }
};

struct Registry::Op : OrtCustomOp {
  Signature signature;
  Placement placement;
  Methods methods;

  static const Op& Of(const OrtCustomOp* op) { return *static_cast<const Op*>(op); }

  Op(const Signature& signature, Placement placement, Methods methods)
      : OrtCustomOp{}, signature(signature), placement(placement), methods(methods) {
    version = kOrtApiVersion;
    GetName = [](const OrtCustomOp* op) { return Of(op).signature.name; };
    GetExecutionProviderType = [](const OrtCustomOp* op) { return Of(op).placement.provider; };
    DescribeInputs();
    DescribeOutputs();
    CreateKernelV2 = [](const OrtCustomOp* op, const OrtApi* api, const OrtKernelInfo* info, void** node) {
      return Of(op).CreateNode(*api, info, node);
    };
    KernelComputeV2 = [](void* node, OrtKernelContext* context) {
      return static_cast<Node*>(node)->Compute(context);
    };
    KernelDestroy = [](void* node) { delete static_cast<Node*>(node); };
  }

  void DescribeInputs() {
    GetInputTypeCount = [](const OrtCustomOp* op) { return Of(op).signature.inputs.size(); };
    GetInputType = [](const OrtCustomOp* op, size_t index) {
      const DataType type = Of(op).signature.inputs[index];
      return type == kOptionalFloat32 || type == kManyFloat32 ? kFloat32 : type;
    };
    GetInputCharacteristic = [](const OrtCustomOp* op, size_t index) {
      const DataType type = Of(op).signature.inputs[index];
      if (type == kManyFloat32) return INPUT_OUTPUT_VARIADIC;
      return type == kOptionalFloat32 ? INPUT_OUTPUT_OPTIONAL : INPUT_OUTPUT_REQUIRED;
    };
    GetVariadicInputMinArity = GetVariadicInputHomogeneity = [](const OrtCustomOp*) { return 1; };
    GetInputMemoryType = [](const OrtCustomOp* op, size_t index) {
      return (Of(op).placement.host_inputs >> index) & 1 ? OrtMemTypeCPUInput : OrtMemTypeDefault;
    };
  }

  void DescribeOutputs() {
    GetOutputTypeCount = [](const OrtCustomOp* op) { return Of(op).signature.outputs.size(); };
    GetOutputType = [](const OrtCustomOp* op, size_t index) { return Of(op).signature.outputs[index]; };
    GetOutputCharacteristic = [](const OrtCustomOp*, size_t) { return INPUT_OUTPUT_REQUIRED; };
  }

  OrtStatus* CreateNode(const OrtApi& api, const OrtKernelInfo* info, void** result) const {
    std::unique_ptr<Node> node(new Node{api, methods, signature.name});
    return StatusOf(api, node->description, [&] {
      node->description = DescribeNode(api, info, signature.name);
      node->kernel = methods.create(Attributes(api, info, node->description));
      *result = node.release();
    });
  }
};

Registry::Registry(const OrtApi& api) : api_(api) {}

Registry::~Registry() = default;

void Registry::Add(const Signature& signature, Placement placement, Methods methods) {
  if (std::count(signature.inputs.begin(), signature.inputs.end(), kFloat32Or16) > 0) {
    for (const DataType type : {kFloat32, kFloat16}) Add(WithFloatType(signature, type), placement, methods);
    return;
  }
  ops_.push_back(std::make_unique<Op>(signature, placement, methods));
  Check(api_, api_.CustomOpDomain_Add(DomainNamed(signature.domain), ops_.back().get()));
}

OrtCustomOpDomain* Registry::DomainNamed(const char* name) {
  for (const Domain& domain : domains_) {
    if (std::string_view(domain.name) == name) return domain.handle;
  }
  OrtCustomOpDomain* handle = nullptr;
  Check(api_, api_.CreateCustomOpDomain(name, &handle));
  domains_.push_back({name, handle});
  return handle;
}

void Registry::AttachTo(OrtSessionOptions* options) const {
  for (const Domain& domain : domains_) Check(api_, api_.AddCustomOpDomain(options, domain.handle));
}

}  // namespace dragon
