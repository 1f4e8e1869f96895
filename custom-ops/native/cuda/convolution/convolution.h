// A convolution with its channels first, checked and then described to cuDNN.
#pragma once

#include "cuda/convolution/provider_cudnn.h"
#include "ort/attributes.h"

namespace dragon::cuda {

// The shapes of its input, weights and output, which are also those of their gradients.
struct ConvShapes {
  Dims x, w, y;
};

struct ConvAttributes {
  explicit ConvAttributes(const Attributes& attributes);

  // Raises unless this window leads from the one to the other.
  ConvShapes Between(const Dims& x, const Dims& y) const;

  // A pad holds at both ends of its axis.
  Dims kernel, strides, dilations, pads;
  int64_t groups;
};

// For shapes with no size of zero.
struct ConvDescriptors {
  ConvDescriptors(const Context& context, const ConvAttributes& attributes, const ConvShapes& shapes,
                  DataType type);

  const cudnnHandle_t handle;
  const Descriptor<cudnnTensorDescriptor_t> x, y;
  const Descriptor<cudnnFilterDescriptor_t> w;
  const Descriptor<cudnnConvolutionDescriptor_t> convolution;
};

}  // namespace dragon::cuda
