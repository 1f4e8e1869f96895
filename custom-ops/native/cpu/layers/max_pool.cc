#include "cpu/layers/max_pool.h"

#include "common/shapes.h"
#include "ort/registry.h"

namespace dragon::DRAGON_ISA {
namespace {

struct NhwcMaxPool {
  explicit NhwcMaxPool(const Attributes& attributes) : window(attributes) {}

  void Compute(const Context& context) const {
    const Tensor input = context.Input(0);
    const Geometry geometry = window.Over(input.dims);
    const float* x = input.Data<float>();
    float *y = context.Output<float>(0, geometry.grid), *winners = context.Output<float>(1, geometry.grid);
    ForEachWindow(
        context, IndirectionBuffer::kForward, geometry, [=](Offset at, Offsets taps, int64_t c, auto lanes) {
          const Maximum best = MaximumOf(x + at.source + c, taps, lanes, [](Vec element) { return element; });
          Store(y + at.index + c, best.value, lanes);
          Store(winners + at.index + c, best.tap, lanes);
        });
  }

  Window window;
};

struct NhwcMaxPoolGrad {
  explicit NhwcMaxPoolGrad(const Attributes& attributes) : window(attributes) {}

  void Compute(const Context& context) const {
    const Geometry geometry = window.Over(ShapeIn(context.Input(2)));
    const float *dy = FloatInput(context, 0, "dy", geometry.grid),
                *winners = FloatInput(context, 1, "winners", geometry.grid);
    float* dx = context.Output<float>(0, geometry.image);
    ForEachWindow(
        context, IndirectionBuffer::kBackward, geometry, [=](Offset at, Offsets taps, int64_t c, auto lanes) {
          Store(dx + at.index + c, Winnings(dy + at.source + c, winners + at.source + c, taps, lanes), lanes);
        });
  }

  Window window;
};

}  // namespace

void AddMaxPool(Registry& registry) {
  registry.Add<NhwcMaxPool>({kTrainingDomain, "NhwcMaxPool", {kFloat32}, {kFloat32, kFloat32}});
  registry.Add<NhwcMaxPoolGrad>(
      {kTrainingDomain, "NhwcMaxPoolGrad", {kFloat32, kFloat32, kInt64}, {kFloat32}});
}

}  // namespace dragon::DRAGON_ISA
