// A view of one of onnxruntime's tensors. The data may be on a device.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "ort/types.h"

namespace dragon {

using DataType = ONNXTensorElementDataType;
inline constexpr DataType kFloat32 = ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT;
inline constexpr DataType kFloat16 = ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT16;
inline constexpr DataType kUint8 = ONNX_TENSOR_ELEMENT_DATA_TYPE_UINT8;
inline constexpr DataType kInt32 = ONNX_TENSOR_ELEMENT_DATA_TYPE_INT32;
inline constexpr DataType kInt64 = ONNX_TENSOR_ELEMENT_DATA_TYPE_INT64;

using Dims = std::vector<int64_t>;

// As in "[2, 3]".
std::string ToText(const Dims& dims);

int64_t SizeOf(const Dims& dims);

struct Tensor {
  DataType type;
  Dims dims;
  int64_t size;
  const void* data;

  template <class T>
  const T* Data() const {
    return static_cast<const T*>(data);
  }
};

}  // namespace dragon
