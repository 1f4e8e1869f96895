// cuDNN as onnxruntime's CUDA provider has it: the library that it loaded, its handle, and its options.
#pragma once

#include <cudnn.h>

#include <memory>
#include <type_traits>

#include "ort/context.h"

static_assert(CUDNN_MAJOR == 9, "onnxruntime's CUDA provider uses cuDNN 9");

namespace dragon::cuda {

// Raises where the provider has not loaded the library.
void* FindInCudnn(const char* name);

// A function of cuDNN with the type that its header gives. We do not link to it, so that our library loads
// without cuDNN, and so that a handle never meets another copy than the one that made it.
#define DRAGON_CUDNN(name)                                                                         \
  ([] {                                                                                            \
    static const auto found = reinterpret_cast<decltype(&name)>(dragon::cuda::FindInCudnn(#name)); \
    return found;                                                                                  \
  }())

void CheckCudnn(cudnnStatus_t status, const char* action);

// Its work goes to the stream of this run.
cudnnHandle_t CudnnHandle(const Context& context);

// The provider's option `use_tf32`.
bool AllowsTf32(const Context& context);

template <class Pointer>
using Descriptor = std::unique_ptr<std::remove_pointer_t<Pointer>, cudnnStatus_t (*)(Pointer)>;

template <class Pointer>
Descriptor<Pointer> MakeDescriptor(cudnnStatus_t (*create)(Pointer*), cudnnStatus_t (*destroy)(Pointer)) {
  Pointer made = nullptr;
  CheckCudnn(create(&made), "make a descriptor");
  return {made, destroy};
}

}  // namespace dragon::cuda
