// MaxPool2d and the gradients of pooling. A task transposes a few planes so that each has a lane of its own:
// then every window, whatever its shape, is a loop over whole vectors.
#include <cfloat>

#include "common/shapes.h"
#include "cpu/simd/transpose.h"
#include "cpu/tasks.h"
#include "cpu/window.h"
#include "cpu/workspace.h"
#include "ort/registry.h"

namespace dragon::DRAGON_ISA {
namespace {

// The taps of one window that lie inside the image along one axis, as offsets in the transposed planes.
struct Reach {
  int64_t begin, end, step;
};

std::vector<Reach> ReachesOf(const WindowAxis& axis, int64_t length, int64_t places, int64_t unit) {
  std::vector<Reach> reaches(places);
  for (int64_t i = 0; i < places; ++i) {
    const int64_t start = i * axis.stride - axis.before;
    const int64_t inside = start < 0 ? start + DivideUp(-start, axis.dilation) * axis.dilation : start;
    reaches[i] = {inside * unit, std::min(start + axis.Extent(), length) * unit, axis.dilation * unit};
  }
  return reaches;
}

// Visits the offsets of a window in row-major order.
template <class Visit>
DRAGON_INLINE void ForEachTap(const Reach rows, const Reach columns, const Visit& visit) {
  for (int64_t y = rows.begin; y < rows.end; y += rows.step) {
    for (int64_t x = columns.begin; x < columns.end; x += columns.step) visit(y + x);
  }
}

// A NaN wins, so that it reaches the loss.
DRAGON_INLINE Vec Maximum(const float* image, const Reach rows, const Reach columns) {
  Vec best = -FLT_MAX;
  ForEachTap(rows, columns, [&](int64_t at) {
    const Vec value = Load(image + at);
    best = Select(value.raw != value.raw, value, Max(value, best));
  });
  return best;
}

// Up to kLanes planes, from `first` on.
struct Planes {
  int64_t first, count;

  float* Read(Use use, const float* tensor, int64_t size) const {
    float* lanes = Workspace(use, size * kLanes);
    Transpose(count, size, tensor + first * size, size, lanes, kLanes);
    return lanes;
  }

  void Write(const float* lanes, float* tensor, int64_t size) const {
    Transpose(size, count, lanes, kLanes, tensor + first * size, size);
  }
};

// One run's checked input.
struct Pooling {
  Pooling(const Window& window, const Tensor& x)
      : x(x),
        grid(window.GridOf(x.dims, x.dims[1])),
        image_size(x.dims[2] * x.dims[3]),
        grid_size(grid[2] * grid[3]),
        rows(ReachesOf(window.rows, x.dims[2], grid[2], x.dims[3] * kLanes)),
        columns(ReachesOf(window.columns, x.dims[3], grid[3], kLanes)) {}

  template <class Task>
  void ForEachPlanes(const Context& context, const Task& task) const {
    ForEachRange(context, grid[0] * grid[1], kLanes * ItemsPerTask(kLanes * image_size),
                 [&](int64_t begin, int64_t end) {
                   for (int64_t i = begin; i < end; i += kLanes)
                     task(Planes{i, std::min<int64_t>(kLanes, end - i)});
                 });
  }

  // Calls visit(offset in the transposed grid, rows, columns).
  template <class Visit>
  [[gnu::flatten]] DRAGON_INLINE void ForEachWindow(const Visit& visit) const {
    int64_t place = 0;
    for (const Reach y : rows) {
      for (const Reach x : columns) visit(place++ * kLanes, y, x);
    }
  }

  const Tensor x;
  const Dims grid;
  const int64_t image_size, grid_size;
  const std::vector<Reach> rows, columns;
};

class PoolingOp {
 public:
  explicit PoolingOp(const Attributes& attributes)
      : window_(Window(attributes).WithKernel(attributes.Ints("kernel_shape"))) {}

 protected:
  Pooling Bind(const Tensor& x) const {
    ExpectRank(x, "x", 4);
    return {window_, x};
  }

  const Window window_;
};

struct MaxPool2d : PoolingOp {
  using PoolingOp::PoolingOp;

  void Compute(const Context& context) const {
    const Pooling pooling = Bind(context.Input(0));
    float* y = context.Output<float>(0, pooling.grid);
    pooling.ForEachPlanes(context, [&](const Planes& planes) {
      const float* image = planes.Read(Use::kSource, pooling.x.Data<float>(), pooling.image_size);
      float* maxima = Workspace(Use::kSums, pooling.grid_size * kLanes);
      pooling.ForEachWindow([=](int64_t place, Reach rows, Reach columns) {
        Store(maxima + place, Maximum(image, rows, columns));
      });
      planes.Write(maxima, y, pooling.grid_size);
    });
  }
};

struct MaxPool2dGrad : PoolingOp {
  using PoolingOp::PoolingOp;

  void Compute(const Context& context) const {
    const Tensor dy = context.Input(0);
    const Pooling pooling = Bind(context.Input(1));
    ExpectDims(dy, "dy", pooling.grid);
    float* dx = context.Output<float>(0, pooling.x.dims);
    pooling.ForEachPlanes(context, [&](const Planes& planes) {
      const float* image = planes.Read(Use::kSource, pooling.x.Data<float>(), pooling.image_size);
      const float* upstream = planes.Read(Use::kOperand, dy.Data<float>(), pooling.grid_size);
      float* sums = Workspace(Use::kSums, pooling.image_size * kLanes);
      std::fill_n(sums, pooling.image_size * kLanes, 0.0f);
      pooling.ForEachWindow([=](int64_t place, Reach rows, Reach columns) {
        const Vec best = Maximum(image, rows, columns);
        Vec unclaimed = Load(upstream + place);
        ForEachTap(rows, columns, [&](int64_t at) {
          const Mask loses = Load(image + at) < best;
          Store(sums + at, Load(sums + at) + Select(loses, 0.0f, unclaimed));
          unclaimed = Select(loses, unclaimed, 0.0f);
        });
      });
      planes.Write(sums, dx, pooling.image_size);
    });
  }
};

}  // namespace

void AddPooling(Registry& registry) {
  registry.Add<MaxPool2d>({kTrainingDomain, "MaxPool2d", {kFloat32}, {kFloat32}});
  registry.Add<MaxPool2dGrad>({kTrainingDomain, "MaxPool2dGrad", {kFloat32, kFloat32}, {kFloat32}});
}

}  // namespace dragon::DRAGON_ISA
