#include "cpu/window.h"

#include <algorithm>

#include "common/shapes.h"
#include "ort/error.h"

namespace dragon {
namespace {

// Far above any real window, and low enough that products of these cannot overflow.
constexpr int64_t kLargestSetting = 1 << 14;

Dims Checked(const char* name, const Dims& list, size_t length, int64_t least) {
  const auto fits = [least](int64_t value) { return value >= least && value <= kLargestSetting; };
  if (list.size() != length || !std::all_of(list.begin(), list.end(), fits)) {
    Fail(name, " must be ", length, " numbers from ", least, " to ", kLargestSetting, ", not ", ToText(list));
  }
  return list;
}

}  // namespace

Window::Window(const Attributes& attributes) {
  const Dims strides = Checked("strides", attributes.Ints("strides"), 2, 1);
  const Dims dilations = Checked("dilations", attributes.Ints("dilations"), 2, 1);
  const Dims pads = Checked("pads", attributes.Ints("pads"), 4, 0);
  rows = {1, strides[0], dilations[0], pads[0], pads[2]};
  columns = {1, strides[1], dilations[1], pads[1], pads[3]};
}

Window Window::WithKernel(const Dims& kernel) const {
  Checked("the kernel's shape", kernel, 2, 1);
  Window window = *this;
  window.rows.kernel = kernel[0];
  window.columns.kernel = kernel[1];
  return window;
}

Dims Window::GridOf(const Tensor& x) const {
  ExpectRank(x, "x", 4);
  const auto places = [&](const WindowAxis& axis, int64_t length) {
    const int64_t slack = axis.before + length + axis.after - axis.Extent();
    if (slack < 0) Fail("the window does not fit in x, which has shape ", ToText(x.dims));
    return slack / axis.stride + 1;
  };
  return {x.dims[0], x.dims[1], places(rows, x.dims[2]), places(columns, x.dims[3])};
}

}  // namespace dragon
