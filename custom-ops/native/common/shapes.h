// Shape checks that several ops share. Each raises an error that names the input.
#pragma once

#include <cstdint>

#include "ort/context.h"

namespace dragon {

// A tensor seen from one of its axes.
struct AxisView {
  int64_t outer, channels, inner;
};

// `axis` counted from the front.
int64_t ResolveAxis(const Dims& dims, int64_t axis);

AxisView ViewAlong(const Dims& dims, int64_t axis);

// The sizes that an int64 list holds.
Dims ShapeIn(const Tensor& list);

void ExpectRank(const Tensor& tensor, const char* name, size_t rank);
void ExpectSize(const Tensor& tensor, const char* name, int64_t size);
void ExpectDims(const Tensor& tensor, const char* name, const Dims& dims);

// The data of a float32 input that must have this shape.
const float* FloatInput(const Context& context, size_t index, const char* name, const Dims& dims);

}  // namespace dragon
