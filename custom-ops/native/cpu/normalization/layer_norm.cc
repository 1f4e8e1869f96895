// Layer norm along the last axis. A row is read from memory once each way, and its statistics are not kept.
#include "cpu/normalization/batch_norm.h"
#include "cpu/products/slices.h"

namespace dragon::DRAGON_ISA {
namespace {

// Maps a row to a mean of 0 and a variance of 1.
DRAGON_INLINE Normalization<Vec> Standardizer(const float* row, int64_t length, float epsilon) {
  const Runs whole{0, length, 0, 1};
  const float centre =
      SumRuns(whole, [=](int64_t i, auto lanes) { return VecPair{LoadInOrder(row + i, lanes)}; }).first /
      length;
  const SumPair powers = SumRuns(whole, [=](int64_t i, auto lanes) {
    const Vec centred = Within(lanes, Load(row + i, lanes) - centre);
    return VecPair{centred, centred * centred};
  });
  const Normalization<float> map =
      ChannelStatistics::Of(MomentsAround(centre, length, powers), epsilon).With(1, 0);
  return {map.centre, map.slope, map.offset};
}

struct LayerNorm {
  explicit LayerNorm(const Attributes& attributes) : epsilon(attributes.NonNegativeFloat("epsilon")) {}

  void Compute(const Context& context) const {
    const Tensor x = context.Input(0);
    const AxisView view = ViewAlong(x.dims, -1);
    const int64_t length = view.channels;
    const float *scale = FloatInput(context, 1, "scale", {length}),
                *bias = FloatInput(context, 2, "bias", {length});
    float* y = context.Output<float>(0, x.dims);
    ForEachRange(context, view.outer, ItemsPerTask(length), [&](int64_t begin, int64_t end) {
      for (int64_t start = begin * length; start < end * length; start += length) {
        const float* row = x.Data<float>() + start;
        const Normalization<Vec> map = Standardizer(row, length, epsilon);
        ForEachVector(length, [=](int64_t i, auto lanes) {
          Store(y + start + i, map.At(Load(row + i, lanes)) * Load(scale + i, lanes) + Load(bias + i, lanes),
                lanes);
        });
      }
    });
  }

  float epsilon;
};

struct LayerNormGrad {
  explicit LayerNormGrad(const Attributes& attributes) : epsilon(attributes.NonNegativeFloat("epsilon")) {}

  void Compute(const Context& context) const {
    const Tensor x = context.Input(1);
    const AxisView view = ViewAlong(x.dims, -1);
    const int64_t length = view.channels, band = ItemsPerTask(length);
    const float *dy = FloatInput(context, 0, "dy", x.dims),
                *scale = FloatInput(context, 2, "scale", {length});
    float* dx = context.Output<float>(0, x.dims);
    std::vector<float> totals(2 * length);
    SumInSlices(context, 1, DivideUp(view.outer, band), totals.data(), totals.size(),
                [&](int64_t, int64_t begin, int64_t end, float* sums) {
                  std::fill_n(sums, 2 * length, 0.0f);
                  for (int64_t start = begin * band * length; start < std::min(end * band * length, x.size);
                       start += length)
                    AddRow(length, dy + start, x.Data<float>() + start, scale, dx + start, sums,
                           sums + length);
                });
    std::copy_n(totals.data(), length, context.Output<float>(1, {length}));
    std::copy_n(totals.data() + length, length, context.Output<float>(2, {length}));
  }

  void AddRow(int64_t length, const float* dy, const float* x, const float* scale, float* dx, float* dscale,
              float* dbias) const {
    const Normalization<Vec> map = Standardizer(x, length, epsilon);
    const SumPair sums = SumRuns({0, length, 0, 1}, [=](int64_t i, auto lanes) {
      const Vec scaled = LoadInOrder(dy + i, lanes) * Load(scale + i, lanes);
      return VecPair{scaled, scaled * map.At(Load(x + i, lanes))};
    });
    const float mean = sums.first / length, covariance = sums.second / length;
    ForEachVector(length, [=](int64_t i, auto lanes) {
      const Vec upstream = Load(dy + i, lanes), normal = map.At(Load(x + i, lanes));
      Store(dx + i, (upstream * Load(scale + i, lanes) - mean - normal * covariance) * map.slope, lanes);
      Store(dscale + i, Load(dscale + i, lanes) + upstream * normal, lanes);
      Store(dbias + i, Load(dbias + i, lanes) + upstream, lanes);
    });
  }

  float epsilon;
};

}  // namespace

void AddLayerNorm(Registry& registry) {
  registry.Add<LayerNorm>({kTrainingDomain, "LayerNorm", std::vector(3, kFloat32), {kFloat32}});
  registry.Add<LayerNormGrad>(
      {kTrainingDomain, "LayerNormGrad", std::vector(3, kFloat32), std::vector(3, kFloat32)});
}

}  // namespace dragon::DRAGON_ISA
