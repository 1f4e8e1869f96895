// Shape checks that several ops share. Each raises an error that names the input.
#pragma once

#include <cstdint>

#include "ort/tensor.h"

namespace dragon {

// A tensor seen from one of its axes.
struct AxisView {
  int64_t outer, channels, inner;
};

// `axis` counted from the front.
int64_t ResolveAxis(const Dims& dims, int64_t axis);

AxisView ViewAlong(const Dims& dims, int64_t axis);

void ExpectRank(const Tensor& tensor, const char* name, size_t rank);
void ExpectSize(const Tensor& tensor, const char* name, int64_t size);
void ExpectDims(const Tensor& tensor, const char* name, const Dims& dims);

}  // namespace dragon
