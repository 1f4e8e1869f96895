// What the pooling kernels share. A task transposes a few planes so that each has a lane of its own: then
// every window, whatever its shape, is a loop over whole vectors.
#pragma once

#include "common/shapes.h"
#include "cpu/simd/transpose.h"
#include "cpu/tasks.h"
#include "cpu/window.h"
#include "cpu/workspace.h"

namespace dragon::DRAGON_ISA {

// The taps of one window that lie inside the image along one axis, as offsets in the transposed planes.
struct Reach {
  int64_t begin, step, count;
};

inline std::vector<Reach> ReachesOf(const WindowAxis& axis, int64_t length, int64_t places, int64_t unit) {
  std::vector<Reach> reaches(places);
  for (int64_t i = 0; i < places; ++i) {
    const int64_t start = i * axis.stride - axis.before;
    const int64_t inside = start < 0 ? start + DivideUp(-start, axis.dilation) * axis.dilation : start;
    const int64_t span = std::max<int64_t>(std::min(start + axis.Extent(), length) - inside, 0);
    reaches[i] = {inside * unit, axis.dilation * unit, DivideUp(span, axis.dilation)};
  }
  return reaches;
}

// The taps of one window.
struct Taps {
  Reach rows, columns;

  DRAGON_INLINE int64_t Count() const { return rows.count * columns.count; }

  // In row-major order.
  template <class Visit>
  DRAGON_INLINE void ForEach(const Visit& visit) const {
    for (int64_t y = 0; y < rows.count; ++y) {
      const int64_t start = rows.begin + y * rows.step + columns.begin;
      for (int64_t x = 0; x < columns.count; ++x) visit(start + x * columns.step);
    }
  }

  // Adds `gradient` to the sum of the first tap where the image holds `picked`.
  DRAGON_INLINE void Route(const float* image, Vec picked, Vec gradient, float* sums) const {
    ForEach([&](int64_t at) {
      const Mask found = Load(image + at).raw == picked.raw;
      Store(sums + at, Load(sums + at) + Select(found, gradient, 0.0f));
      gradient = Select(found, 0.0f, gradient);
    });
  }
};

// Up to kLanes planes of a tensor, from `first` on.
struct Planes {
  int64_t first, count;

  void Read(const float* tensor, int64_t size, float* lanes) const {
    Transpose(count, size, tensor + first * size, size, lanes, kLanes);
  }

  void Write(const float* lanes, int64_t size, float* tensor) const {
    Transpose(size, count, lanes, kLanes, tensor + first * size, size);
  }
};

// One run over a checked input.
struct Pooling {
  Pooling(const Window& window, const Tensor& input)
      : x(input),
        grid(window.GridOf(x)),
        image_size(x.dims[2] * x.dims[3]),
        grid_size(grid[2] * grid[3]),
        rows(ReachesOf(window.rows, x.dims[2], grid[2], x.dims[3] * kLanes)),
        columns(ReachesOf(window.columns, x.dims[3], grid[3], kLanes)) {}

  const float* GridInput(const Context& context, size_t index, const char* name) const {
    const Tensor tensor = context.Input(index);
    ExpectDims(tensor, name, grid);
    return tensor.Data<float>();
  }

  // Room for `count` transposed grids, one after the other.
  float* Grids(int64_t count) const { return Workspace(Use::kOperand, count * grid_size * kLanes); }
  float* ImageSums() const { return Workspace(Use::kSums, image_size * kLanes); }

  const float* Image(const Planes& planes) const {
    float* image = Workspace(Use::kSource, image_size * kLanes);
    planes.Read(x.Data<float>(), image_size, image);
    return image;
  }

  template <class Task>
  void ForEachPlanes(const Context& context, const Task& task) const {
    const int64_t step = kLanes * ItemsPerTask(kLanes * image_size);
    ForEachRange(context, grid[0] * grid[1], step, [&](int64_t begin, int64_t end) {
      for (int64_t i = begin; i < end; i += kLanes) task(Planes{i, std::min<int64_t>(kLanes, end - i)});
    });
  }

  // Calls visit(offset in a transposed grid, taps).
  template <class Visit>
  [[gnu::flatten]] DRAGON_INLINE void ForEachWindow(const Visit& visit) const {
    int64_t place = 0;
    for (const Reach y : rows) {
      for (const Reach x : columns) visit(place++ * kLanes, Taps{y, x});
    }
  }

  const Tensor x;
  const Dims grid;
  const int64_t image_size, grid_size;
  const std::vector<Reach> rows, columns;
};

inline Window PoolingWindow(const Attributes& attributes) {
  return Window(attributes).WithKernel(attributes.Ints("kernel_shape"));
}

}  // namespace dragon::DRAGON_ISA
