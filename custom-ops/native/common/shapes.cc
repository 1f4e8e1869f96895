#include "common/shapes.h"

#include "ort/error.h"

namespace dragon {

int64_t ResolveAxis(const Dims& dims, int64_t axis) {
  const int64_t rank = dims.size();
  if (axis < -rank || axis >= rank) Fail("axis ", axis, " is out of range for x of shape ", ToText(dims));
  return axis < 0 ? axis + rank : axis;
}

AxisView ViewAlong(const Dims& dims, int64_t axis) {
  const auto channels = dims.begin() + ResolveAxis(dims, axis);
  return {SizeOf({dims.begin(), channels}), *channels, SizeOf({channels + 1, dims.end()})};
}

Dims ShapeIn(const Tensor& list) {
  const Dims dims(list.Data<int64_t>(), list.Data<int64_t>() + list.size);
  for (const int64_t size : dims) {
    if (size < 0 || size > INT32_MAX) Fail(ToText(dims), " is not a shape");
  }
  return dims;
}

void ExpectRank(const Tensor& tensor, const char* name, size_t rank) {
  if (tensor.dims.size() != rank)
    Fail(name, " must have rank ", rank, ", but has shape ", ToText(tensor.dims));
}

void ExpectSize(const Tensor& tensor, const char* name, int64_t size) {
  if (tensor.size == size) return;
  Fail(name, " must have ", size, size == 1 ? " element" : " elements", ", but has shape ",
       ToText(tensor.dims));
}

void ExpectDims(const Tensor& tensor, const char* name, const Dims& dims) {
  if (tensor.dims != dims)
    Fail(name, " must have shape ", ToText(dims), ", but has shape ", ToText(tensor.dims));
}

const float* FloatInput(const Context& context, size_t index, const char* name, const Dims& dims) {
  const Tensor tensor = context.Input(index);
  ExpectDims(tensor, name, dims);
  return tensor.Data<float>();
}

}  // namespace dragon
