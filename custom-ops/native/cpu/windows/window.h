// The window that a convolution or a pooling op slides over images with their channels last.
#pragma once

#include <array>
#include <cstdint>

#include "ort/attributes.h"
#include "ort/tensor.h"

namespace dragon {

// `image` is the length that the window slides along, and `grid` the number of its places.
struct WindowAxis {
  int64_t image = 1, grid = 1, kernel = 1, stride = 1, dilation = 1, before = 0;
};

// Where the one to three spatial axes of a tensor stand among depth, rows and columns. A single one is rows.
constexpr size_t FirstSpatialAxis(size_t count) { return count == 3 ? 0 : 1; }

// A window on images of a known size.
struct Geometry {
  Dims image, grid;
  std::array<WindowAxis, 3> axes;

  int64_t Batch() const { return image[0]; }
  int64_t Taps() const { return axes[0].kernel * axes[1].kernel * axes[2].kernel; }
  int64_t Pixels() const { return Batch() * axes[0].image * axes[1].image * axes[2].image; }
  int64_t Places() const { return Batch() * axes[0].grid * axes[1].grid * axes[2].grid; }
};

class Window {
 public:
  // From `kernel_shape`, `strides`, `dilations`, `pads`, `auto_pad` and `ceil_mode`.
  explicit Window(const Attributes& attributes);

  // The grid gets the channels of the image.
  Geometry Over(const Dims& image) const;

  const Dims& kernel() const { return kernel_; }

 private:
  enum AutoPad { kNotSet, kSameUpper, kSameLower };

  Dims kernel_, strides_, dilations_, pads_;
  int64_t auto_pad_;
  bool rounds_up_;
};

}  // namespace dragon
