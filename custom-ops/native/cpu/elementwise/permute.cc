// Transpose, on all threads and a square of vectors at a time.
#include <numeric>

#include "cpu/elementwise/strided.h"
#include "cpu/simd/transpose.h"
#include "cpu/tasks.h"
#include "ort/registry.h"

namespace dragon::DRAGON_ISA {
namespace {

// The axis that is last in x goes elsewhere. It and the result's last axis span matrices, which are
// transposed.
void TransposeMatrices(const Context& context, const Strided& x, float* y) {
  struct Axis {
    int64_t size, from, to;
  };
  std::vector<Axis> others;
  Axis rows{x.axes.back().size, x.axes.back().stride, 1}, columns{};
  int64_t size = rows.size;
  for (size_t i = x.axes.size() - 1; i-- > 0; size *= x.axes[i].size) {
    const Axis axis{x.axes[i].size, x.axes[i].stride, size};
    axis.from == 1 ? void(columns = axis) : others.push_back(axis);
  }
  const int64_t height =
      std::min(rows.size, RoundUp(ItemsPerTask(std::min<int64_t>(columns.size, 128)), kLanes));
  const int64_t width = std::min(columns.size, RoundUp(ItemsPerTask(height), kLanes));
  const int64_t down = DivideUp(rows.size, height), across = DivideUp(columns.size, width);
  ForEachRange(context, size / (rows.size * columns.size) * down * across, ItemsPerTask(height * width),
               [&](int64_t begin, int64_t end) {
                 for (int64_t block = begin; block < end; ++block) {
                   const int64_t row = block / across % down * height, column = block % across * width;
                   int64_t from = row * rows.from + column, to = column * columns.to + row,
                           matrix = block / across / down;
                   for (const Axis& axis : others) {
                     from += matrix % axis.size * axis.from;
                     to += matrix % axis.size * axis.to;
                     matrix /= axis.size;
                   }
                   Transpose(std::min(height, rows.size - row), std::min(width, columns.size - column),
                             x.data + from, rows.from, y + to, columns.to);
                 }
               });
}

struct Permute {
  explicit Permute(const Attributes& attributes) : order(attributes.Ints("perm")) {}

  void Compute(const Context& context) const {
    const Tensor x = context.Input(0);
    Dims axes(x.dims.size()), dims, strides;
    std::iota(axes.begin(), axes.end(), 0);
    if (!std::is_permutation(order.begin(), order.end(), axes.begin(), axes.end()))
      Fail("perm ", ToText(order), " does not suit x of shape ", ToText(x.dims));
    const Dims stored = Strided::StridesOf(x.dims);
    for (const int64_t axis : order) {
      dims.push_back(x.dims[axis]);
      strides.push_back(stored[axis]);
    }
    float* y = context.Output<float>(0, dims);
    if (x.size == 0) return;
    const Strided view(x.Data<float>(), dims, strides);
    if (view.axes.back().stride != 1) return TransposeMatrices(context, view, y);
    ForEachRange(context, x.size, kTaskSize,
                 [&](int64_t begin, int64_t end) { view.Gather(begin, end - begin, y + begin); });
  }

  Dims order;
};

}  // namespace

void AddPermute(Registry& registry) {
  registry.Add<Permute>({kTrainingDomain, "Permute", {kFloat32}, {kFloat32}});
}

}  // namespace dragon::DRAGON_ISA
