// What Conv2d and its gradients share. cpu/sweep.h and panel_product.h explain the method.
#pragma once

#include "common/shapes.h"
#include "cpu/kernels/panel_product.h"
#include "cpu/simd/transpose.h"
#include "cpu/workspace.h"
#include "ort/registry.h"

namespace dragon::DRAGON_ISA {

// Work is cut into about this many tasks, where finer cuts would repeat some of it.
inline constexpr int64_t kEnoughTasks = 16;

// Channels [first, first + count) of a tensor, which lie in one group.
struct Panel {
  int64_t group, first, count;

  int64_t width() const { return PanelWidth(count); }
};

// A tensor's channels, cut into runs of at most `size` within each group.
struct Panels {
  int64_t groups, group_size, size = kPanelChannels;

  int64_t PerGroup() const { return DivideUp(group_size, size); }
  int64_t Count() const { return groups * PerGroup(); }

  Panel operator[](int64_t index) const {
    const int64_t group = index / PerGroup(), offset = index % PerGroup() * size;
    return {group, group * group_size + offset, std::min(size, group_size - offset)};
  }
};

inline int64_t PlaneSize(const Dims& dims) { return dims[2] * dims[3]; }

// Where a piece begins in one image and channel of the sweep's result.
inline int64_t OffsetOf(const Sweep& sweep, const Piece& piece, int64_t image, int64_t channel) {
  return ((piece.first_image + image) * sweep.result[1] + channel) * PlaneSize(sweep.result) +
         piece.first_place;
}

// What a piece reads of some channels of the source, with zeros around it.
inline const float* Padded(const Sweep& sweep, const Piece& piece, const float* source, int64_t first_channel,
                           int64_t channels) {
  float* buffer = Workspace(Use::kSource, channels * sweep.channel_stride);
  const int64_t height = sweep.source[2], width = sweep.source[3], padded_width = sweep.width;
  const int64_t top = std::max<int64_t>(piece.top, 0),
                rows = std::min(piece.top + sweep.height, height) - top;
  const int64_t left = std::max<int64_t>(sweep.left, 0),
                columns = std::min(sweep.left + padded_width, width) - left;
  for (int64_t c = 0; c < channels; ++c) {
    float* planes = buffer + c * sweep.channel_stride;
    if (rows < sweep.height || columns < padded_width) std::fill_n(planes, sweep.channel_stride, 0.0f);
    for (int64_t image = 0; image < piece.images; ++image) {
      const int64_t plane = (piece.first_image + image) * sweep.source[1] + first_channel + c;
      const float* from = source + (plane * height + top) * width + left;
      float* to = planes + (image * sweep.height + top - piece.top) * padded_width + left - sweep.left;
      for (int64_t row = 0; row < rows; ++row, from += width, to += padded_width) {
        ForEachVector(columns, [=](int64_t i, auto lanes) { Store(to + i, Load(from + i, lanes), lanes); });
      }
    }
  }
  return buffer;
}

// `rows` rows of sums that start at the panel's bias, or at zero.
inline float* FreshSums(int64_t rows, const Panel& panel, const float* bias = nullptr) {
  const int64_t width = panel.width();
  float* sums = Workspace(Use::kSums, rows * width);
  ForEachVector(panel.count, [&](int64_t k, auto lanes) {
    const Vec start = bias ? Load(bias + panel.first + k, lanes) : Vec(0.0f);
    for (int64_t row = 0; row < rows; ++row) Store(sums + row * width + k, start);
  });
  return sums;
}

// One run's checked inputs.
struct Convolution {
  Tensor x, w;
  Window window;
  Dims grid;
  int64_t groups;

  int64_t Inputs() const { return w.dims[1]; }
  int64_t Outputs() const { return w.dims[0] / groups; }
};

class ConvolutionOp {
 public:
  explicit ConvolutionOp(const Attributes& attributes)
      : window_(attributes), groups_(attributes.Int("group", 1, INT32_MAX)) {}

 protected:
  // `first` is the position of x, which w follows.
  Convolution Bind(const Context& context, size_t first) const {
    const Tensor x = context.Input(first), w = context.Input(first + 1);
    ExpectRank(x, "x", 4);
    ExpectRank(w, "w", 4);
    if (w.size == 0 || w.dims[0] % groups_ != 0 || w.dims[1] * groups_ != x.dims[1]) {
      Fail("w of shape ", ToText(w.dims), " does not suit x of shape ", ToText(x.dims), " and group ",
           groups_);
    }
    const Window window = window_.WithKernel({w.dims[2], w.dims[3]});
    Dims grid = window.GridOf(x);
    grid[1] = w.dims[0];
    return {x, w, window, grid, groups_};
  }

  static const float* Upstream(const Context& context, const Convolution& problem) {
    const Tensor dy = context.Input(0);
    ExpectDims(dy, "dy", problem.grid);
    return dy.Data<float>();
  }

 private:
  Window window_;
  int64_t groups_;
};

}  // namespace dragon::DRAGON_ISA
