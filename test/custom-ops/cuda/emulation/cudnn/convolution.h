// A convolution as cuDNN defines it, one product at a time.
#pragma once

#include <cstddef>

#include "objects.h"

namespace emulation {

struct Convolution {
  cudnnTensorStruct x, w, y;
  cudnnConvolutionStruct window;

  // Whether the descriptors agree, and are of a kind that the backward calls take.
  cudnnStatus_t Check() const;

  // result = alpha * gradient + beta * result. `operand` is x for the gradient in the weights, and else w.
  // `reversed` adds the products from last to first.
  void Backward(bool in_weights, float alpha, const void* operand, const void* dy, float beta, void* result,
                bool reversed) const;
};

size_t BytesOf(const cudnnTensorStruct& tensor);

}  // namespace emulation
