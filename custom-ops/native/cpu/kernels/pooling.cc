// The gradients of max and average pooling.
#include "cpu/kernels/pooling.h"

#include <cmath>

#include "ort/registry.h"

namespace dragon::DRAGON_ISA {
namespace {

struct MaxPool2dGrad {
  explicit MaxPool2dGrad(const Attributes& attributes) : window(PoolingWindow(attributes)) {}

  void Compute(const Context& context) const {
    const Pooling pooling(window, context.Input(1));
    const float* dy = pooling.GridInput(context, 0, "dy");
    float* dx = context.Output<float>(0, pooling.x.dims);
    pooling.ForEachPlanes(context, [&](const Planes& planes) {
      const float* image = pooling.Image(planes);
      float *upstream = pooling.Grids(1), *sums = pooling.ImageSums();
      planes.Read(dy, pooling.grid_size, upstream);
      std::fill_n(sums, pooling.image_size * kLanes, 0.0f);
      pooling.ForEachWindow([=](int64_t place, Taps taps) {
        Vec best = -INFINITY;
        taps.ForEach([&](int64_t at) { best = Max(Load(image + at), best); });
        taps.Route(image, best, Load(upstream + place), sums);
      });
      planes.Write(sums, pooling.image_size, dx);
    });
  }

  Window window;
};

struct AveragePool2dGrad {
  explicit AveragePool2dGrad(const Attributes& attributes)
      : window(PoolingWindow(attributes)), counts_pads(attributes.Flag("count_include_pad")) {}

  void Compute(const Context& context) const {
    const Pooling pooling(window, context.Input(1));
    const float* dy = pooling.GridInput(context, 0, "dy");
    float* dx = context.Output<float>(0, pooling.x.dims);
    pooling.ForEachPlanes(context, [&](const Planes& planes) {
      float *upstream = pooling.Grids(1), *sums = pooling.ImageSums();
      planes.Read(dy, pooling.grid_size, upstream);
      std::fill_n(sums, pooling.image_size * kLanes, 0.0f);
      pooling.ForEachWindow([=, *this](int64_t place, Taps taps) {
        const Vec share =
            Load(upstream + place) / static_cast<float>(counts_pads ? window.Taps() : taps.Count());
        taps.ForEach([&](int64_t at) { Store(sums + at, Load(sums + at) + share); });
      });
      planes.Write(sums, pooling.image_size, dx);
    });
  }

  Window window;
  bool counts_pads;
};

}  // namespace

void AddPooling(Registry& registry) {
  registry.Add<AveragePool2dGrad>({kTrainingDomain, "AveragePool2dGrad", {kFloat32, kFloat32}, {kFloat32}});
  registry.Add<MaxPool2dGrad>({kTrainingDomain, "MaxPool2dGrad", {kFloat32, kFloat32}, {kFloat32}});
}

}  // namespace dragon::DRAGON_ISA
