// Group norm with the channels last, and the activation after it. Instance norm has a group for each channel.
#include "cpu/normalization/normalization.h"

namespace dragon::DRAGON_ISA {
namespace {

// One run's checked inputs: x, scale and bias, from input `first` on.
struct Groups {
  Groups(const Context& context, size_t first, int64_t count) : x(context.Input(first)) {
    if (x.dims.size() < 2 || x.dims.back() % count != 0)
      Fail("x of shape ", ToText(x.dims), " has no ", count, " groups of channels");
    shape = {x.dims[0], SizeOf({x.dims.begin() + 1, x.dims.end() - 1}), x.dims.back()};
    size = shape.columns / count;
    statistics_dims = {shape.samples, count, sizeof(ChannelStatistics) / sizeof(float)};
    scale = FloatInput(context, first + 1, "scale", {shape.columns});
    bias = FloatInput(context, first + 2, "bias", {shape.columns});
  }

  Maps MapsOf(const ChannelStatistics* statistics) const {
    Maps maps(shape.Count());
    for (int64_t i = 0; i < shape.Count(); ++i)
      maps[i] = statistics[i / size].With(scale[i % shape.columns], bias[i % shape.columns]);
    return maps;
  }

  const Tensor x;
  Columns shape;
  int64_t size;
  Dims statistics_dims;
  const float *scale, *bias;
};

struct GroupNormOp {
  explicit GroupNormOp(const Attributes& attributes)
      : count(attributes.Int("num_groups", 1, INT32_MAX)), activation(attributes) {}

  int64_t count;
  Activation activation;
};

struct NhwcGroupNorm : GroupNormOp {
  explicit NhwcGroupNorm(const Attributes& attributes)
      : GroupNormOp(attributes), epsilon(attributes.NonNegativeFloat("epsilon")) {}

  void Compute(const Context& context) const {
    const Groups groups(context, 0, count);
    const float* x = groups.x.Data<float>();
    const std::vector<Moments> moments = ColumnMoments(context, groups.shape, x);
    auto* statistics = context.Output<ChannelStatistics>(1, groups.statistics_dims);
    for (int64_t group = 0; group < groups.shape.samples * count; ++group) {
      Moments all{};
      for (int64_t i = 0; i < groups.size; ++i) all = Merge(all, moments[group * groups.size + i]);
      statistics[group] = ChannelStatistics::Of(all, epsilon);
    }
    Normalize(context, groups.shape, groups.MapsOf(statistics), activation, x,
              context.Output<float>(0, groups.x.dims));
  }

  float epsilon;
};

struct NhwcGroupNormGrad : GroupNormOp {
  using GroupNormOp::GroupNormOp;

  void Compute(const Context& context) const {
    const Groups groups(context, 1, count);
    const int64_t channels = groups.shape.columns;
    const float* dy = FloatInput(context, 0, "dy", groups.x.dims);
    const auto* statistics = reinterpret_cast<const ChannelStatistics*>(
        FloatInput(context, 4, "statistics", groups.statistics_dims));
    std::vector<double> dscale(channels), dbias(channels);
    const auto finish = [&](const std::vector<GradientSums>& sums) {
      GradientMaps maps(sums.size());
      for (int64_t first = 0; first < groups.shape.Count(); first += groups.size) {
        const ChannelStatistics s = statistics[first / groups.size];
        GradientSums scaled{};
        for (int64_t i = first, c = first % channels; i < first + groups.size; ++i, ++c) {
          dscale[c] += ScaleGradient(s, sums[i]);
          dbias[c] += sums[i].dy;
          scaled = Merge(scaled, {sums[i].dy * groups.scale[c], sums[i].dy_centred * groups.scale[c]});
        }
        for (int64_t i = first; i < first + groups.size; ++i)
          maps[i] = InputGradientOf(s, groups.scale[i % channels], scaled);
      }
      return maps;
    };
    NormalizeBackward(context, groups.shape, groups.MapsOf(statistics), activation, dy,
                      groups.x.Data<float>(), context.Output<float>(0, groups.x.dims), finish);
    std::copy(dscale.begin(), dscale.end(), context.Output<float>(1, {channels}));
    std::copy(dbias.begin(), dbias.end(), context.Output<float>(2, {channels}));
  }
};

}  // namespace

void AddGroupNorm(Registry& registry) {
  registry.Add<NhwcGroupNorm>(
      {kTrainingDomain, "NhwcGroupNorm", std::vector(3, kFloat32), std::vector(2, kFloat32)});
  registry.Add<NhwcGroupNormGrad>(
      {kTrainingDomain, "NhwcGroupNormGrad", std::vector(5, kFloat32), std::vector(3, kFloat32)});
}

}  // namespace dragon::DRAGON_ISA
