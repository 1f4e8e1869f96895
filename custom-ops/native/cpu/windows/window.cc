#include "cpu/windows/window.h"

#include <algorithm>

#include "cpu/tasks.h"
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

Window::Window(const Attributes& attributes)
    : kernel_(attributes.Ints("kernel_shape")),
      auto_pad_(attributes.Int("auto_pad", kNotSet, kSameLower)),
      rounds_up_(attributes.Flag("ceil_mode")) {
  const size_t rank = std::clamp<size_t>(kernel_.size(), 1, 3);
  Checked("kernel_shape", kernel_, rank, 1);
  strides_ = Checked("strides", attributes.Ints("strides"), rank, 1);
  dilations_ = Checked("dilations", attributes.Ints("dilations"), rank, 1);
  pads_ = Checked("pads", attributes.Ints("pads"), 2 * rank, 0);
}

Geometry Window::Over(const Dims& image) const {
  const size_t rank = kernel_.size();
  if (image.size() != rank + 2)
    Fail("the image must have rank ", rank + 2, ", but has shape ", ToText(image));
  Geometry geometry{image, image, {}};
  for (size_t i = 0; i < rank; ++i) {
    const int64_t length = image[i + 1], stride = strides_[i], extent = dilations_[i] * (kernel_[i] - 1) + 1;
    int64_t before = pads_[i], padding = before + pads_[rank + i];
    if (auto_pad_ != kNotSet) {
      padding = std::max<int64_t>((DivideUp(length, stride) - 1) * stride + extent - length, 0);
      before = (padding + (auto_pad_ == kSameLower)) / 2;
    }
    const int64_t slack = length + padding - extent + (rounds_up_ ? stride - 1 : 0);
    if (slack < 0 || length == 0)
      Fail("the window does not fit in the image, which with its channels last has shape ", ToText(image));
    int64_t places = slack / stride + 1;
    // Rounding up never adds a window that starts beyond the data.
    if (rounds_up_) places = std::min(places, DivideUp(length + before, stride));
    geometry.grid[i + 1] = places;
    geometry.axes[FirstSpatialAxis(rank) + i] = {length, places, kernel_[i], stride, dilations_[i], before};
  }
  return geometry;
}

}  // namespace dragon
