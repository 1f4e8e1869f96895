// What cuDNN's opaque pointers point to.
#pragma once

#include <cudnn.h>

#include <vector>

// Only the provider makes one: the stand-in has neither cudnnCreate nor cudnnSetStream.
struct cudnnContext {
  cudaStream_t stream;
};

// Only packed tensors with their channels first.
struct cudnnTensorStruct {
  cudnnDataType_t type;
  std::vector<int> dims;
};

struct cudnnFilterStruct : cudnnTensorStruct {};

struct cudnnConvolutionStruct {
  std::vector<int> pads, strides, dilations;
  cudnnConvolutionMode_t mode;
  cudnnDataType_t compute_type;
  cudnnMathType_t math = CUDNN_DEFAULT_MATH;
  int groups = 1;
};
