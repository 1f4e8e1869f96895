// Hides onnxruntime's C interface for custom ops. A kernel is any struct like this one:
//
//   struct Negate {
//     explicit Negate(const Attributes& attributes);
//     void Compute(const Context& context) const;
//   };
//   registry.Add<Negate>(Signature{kDomain, "Negate", {kFloat32}, {kFloat32}});
//
// What either function raises becomes an onnxruntime error that names the node.
#pragma once

#include <memory>
#include <vector>

#include "ort/api.h"
#include "ort/attributes.h"
#include "ort/context.h"
#include "ort/error.h"
#include "ort/tensor.h"

namespace dragon {

inline constexpr const char* kDomain = "ai.dragon";
inline constexpr const char* kTrainingDomain = "ai.dragon.training";

// An input whose type the kernel checks for itself.
inline constexpr DataType kAnyType = ONNX_TENSOR_ELEMENT_DATA_TYPE_UNDEFINED;
// float32 or float16, the same throughout the node.
inline constexpr DataType kFloat32Or16 = static_cast<DataType>(-1);
// A last input that may be left out.
inline constexpr DataType kOptionalFloat32 = static_cast<DataType>(-2);
// One that only orders the node after another.
inline constexpr DataType kOrderingInput = kOptionalFloat32;
// Any number of last inputs, from one up.
inline constexpr DataType kManyFloat32 = static_cast<DataType>(-3);

// It has no InferOutputShapeFn to go with it, because that interface cannot tell an unknown rank from a
// scalar. Models state the shapes of custom outputs in their value_info.
struct Signature {
  const char* domain;
  const char* name;
  std::vector<DataType> inputs;
  std::vector<DataType> outputs;
};

struct Placement {
  const char* provider = "CPUExecutionProvider";
  // Bit i asks for input i in host memory.
  uint32_t host_inputs = 0;
};

// The kernels must outlive every session that uses them, so a registry is never destroyed once it is
// attached.
class Registry {
 public:
  explicit Registry(const OrtApi& api);
  ~Registry();

  template <class Kernel>
  void Add(const Signature& signature, Placement placement = {}) {
    Add(signature, placement,
        {[](const Attributes& attributes) -> void* { return new Kernel(attributes); },
         [](const void* kernel, const Context& context) {
           static_cast<const Kernel*>(kernel)->Compute(context);
         },
         [](void* kernel) { delete static_cast<Kernel*>(kernel); }});
  }

  void AttachTo(OrtSessionOptions* options) const;

 private:
  struct Methods {
    void* (*create)(const Attributes&);
    void (*compute)(const void*, const Context&);
    void (*destroy)(void*);
  };
  struct Op;
  struct Node;
  struct Domain {
    const char* name;
    OrtCustomOpDomain* handle;
  };

  void Add(const Signature& signature, Placement placement, Methods methods);
  OrtCustomOpDomain* DomainNamed(const char* name);

  const OrtApi& api_;
  std::vector<std::unique_ptr<Op>> ops_;
  std::vector<Domain> domains_;
};

}  // namespace dragon
