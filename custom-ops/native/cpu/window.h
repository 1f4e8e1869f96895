// The window that a convolution or a pooling op slides over images of shape [N, C, H, W].
#pragma once

#include <cstdint>

#include "ort/attributes.h"
#include "ort/tensor.h"

namespace dragon {

struct WindowAxis {
  int64_t kernel, stride, dilation, before, after;

  int64_t Extent() const { return dilation * (kernel - 1) + 1; }
};

struct Window {
  // From `strides`, `dilations` and `pads`, with a kernel of one element.
  explicit Window(const Attributes& attributes);

  Window WithKernel(const Dims& kernel) const;

  // The shape of x, with one element in each plane for each place of the window.
  Dims GridOf(const Tensor& x) const;

  int64_t Taps() const { return rows.kernel * columns.kernel; }

  WindowAxis rows, columns;
};

}  // namespace dragon
