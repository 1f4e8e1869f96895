// The gradient of Relu, and batch norm with a Relu, or a Relu and a max pool, after it.
#include "cpu/kernels/batch_norm.h"
#include "cpu/kernels/pooling.h"

namespace dragon::DRAGON_ISA {
namespace {

// Reads like a pointer to the gradient before the Relu, given the one after it.
struct Gated {
  const float *dy, *y;

  DRAGON_INLINE Gated operator+(int64_t i) const { return {dy + i, y + i}; }

  template <class Lanes>
  friend DRAGON_INLINE Vec Load(Gated from, Lanes lanes) {
    return Select(Load(from.y, lanes) > 0.0f, Load(from.dy, lanes), 0.0f);
  }

  friend DRAGON_INLINE void Prefetch(Gated from, int64_t distance) {
    Prefetch(from.dy, distance);
    Prefetch(from.y, distance);
  }
};

// `index` is the position of y. dy comes first.
Gated BindGate(const Context& context, size_t index) {
  const Tensor dy = context.Input(0), y = context.Input(index);
  ExpectDims(y, "y", dy.dims);
  return {dy.Data<float>(), y.Data<float>()};
}

struct ReluGrad {
  explicit ReluGrad(const Attributes&) {}

  void Compute(const Context& context) const {
    const Tensor dy = context.Input(0);
    const Gated gated = BindGate(context, 1);
    float* dx = context.Output<float>(0, dy.dims);
    ForEachRange(context, dy.size, kTaskSize, [=](int64_t begin, int64_t end) {
      ForEachVector(end - begin, [=](int64_t i, auto lanes) {
        Store(dx + begin + i, Load(gated + (begin + i), lanes), lanes);
      });
    });
  }
};

struct RectifiedSteps : BatchNormSteps<float> {
  using BatchNormSteps::BatchNormSteps;

  template <class Lanes>
  DRAGON_INLINE void Apply(const Map<Vec>& map, int64_t i, Lanes lanes, const Writer& writer) const {
    writer.Write(y + i, Max(0.0f, map.At(Load(x + i, lanes))), lanes);
  }
};

RectifiedSteps StepsOf(const Context&, const BatchNormProblem& problem) { return RectifiedSteps(problem); }

auto StepsOf(const Context& context, const BatchNormGradientProblem& problem) {
  return BatchNormGradientSteps<float, Gated>(problem, BindGate(context, 4));
}

template <class Op>
struct Rectified {
  explicit Rectified(const Attributes& attributes)
      : op(attributes), ranks(attributes, attributes.Flag("synchronize")) {}

  void Compute(const Context& context) const {
    const auto problem = op.Bind(context);
    ChannelPass(context, problem.view, StepsOf(context, problem)).Run(ranks);
  }

  Op op;
  Ranks ranks;
};

// One coefficient of each plane's channel.
template <class Map>
Vec PerPlane(const Planes& planes, const std::vector<Map>& maps, float Map::*coefficient) {
  Vec values = 0.0f;
  size_t c = planes.first % maps.size();
  for (int lane = 0; lane < planes.count; ++lane, c = c + 1 < maps.size() ? c + 1 : 0)
    values.raw[lane] = maps[c].*coefficient;
  return values;
}

template <class Op>
struct Pooled : Rectified<Op> {
  explicit Pooled(const Attributes& attributes)
      : Rectified<Op>(attributes), window(PoolingWindow(attributes)) {
    attributes.Int("axis", 1, 1);
  }

  Window window;
};

// Normalising and Relu keep or reverse the order of a channel's values. So x can be pooled first, and no
// tensor of its size is written.
struct SyncBatchNormReluMaxPool : Pooled<BatchNormOp> {
  using Pooled::Pooled;
  using Map = Normalization<float>;

  void Compute(const Context& context) const {
    const Pooling pooling(window, context.Input(0));
    const BatchNormProblem problem = op.Bind(context, pooling.grid);
    float* picked = context.Output<float>(4, pooling.grid);
    const std::vector<Map> maps = ChannelPass(context, problem.view, RectifiedSteps(problem)).Maps(ranks);
    pooling.ForEachPlanes(context, [&](const Planes& planes) {
      const float* image = pooling.Image(planes);
      const Normalization<Vec> map{PerPlane(planes, maps, &Map::centre), PerPlane(planes, maps, &Map::slope),
                                   PerPlane(planes, maps, &Map::offset)};
      const Vec sign = Select(map.slope > 0.0f, 1.0f, Select(map.slope < 0.0f, -1.0f, 0.0f));
      float *picks = pooling.Grids(2), *results = picks + pooling.grid_size * kLanes;
      pooling.ForEachWindow([=](int64_t place, Taps taps) {
        Vec best = -INFINITY, pick = 0.0f;
        taps.ForEach([&](int64_t at) {
          const Vec value = Load(image + at);
          pick = Select(value * sign > best, value, pick);
          best = Max(value * sign, best);
        });
        Store(picks + place, pick);
        Store(results + place, Max(0.0f, map.At(pick)));
      });
      planes.Write(picks, pooling.grid_size, picked);
      planes.Write(results, pooling.grid_size, static_cast<float*>(problem.y));
    });
  }
};

struct SyncBatchNormReluMaxPoolGrad : Pooled<BatchNormGradientOp> {
  using Pooled::Pooled;
  using Map = InputGradient<float>;

  void Compute(const Context& context) const {
    const Pooling pooling(window, context.Input(1));
    // Only the picked elements have a gradient from above, so the sums need no others.
    BatchNormGradientProblem problem = op.Bind(context, pooling.grid);
    const float* picked = pooling.GridInput(context, 5, "picked");
    problem.x = picked;
    problem.view.inner = pooling.grid_size;
    const auto steps = StepsOf(context, problem);
    const std::vector<Map> maps = ChannelPass(context, problem.view, steps).Maps(ranks);
    pooling.ForEachPlanes(context, [&](const Planes& planes) {
      const float* image = pooling.Image(planes);
      const InputGradient<Vec> map{PerPlane(planes, maps, &Map::gain), PerPlane(planes, maps, &Map::centre),
                                   PerPlane(planes, maps, &Map::slope), PerPlane(planes, maps, &Map::offset)};
      const int64_t size = pooling.grid_size;
      float *picks = pooling.Grids(3), *dy = picks + size * kLanes, *y = dy + size * kLanes;
      planes.Read(picked, size, picks);
      planes.Read(steps.dy.dy, size, dy);
      planes.Read(steps.dy.y, size, y);
      float* sums = pooling.ImageSums();
      for (int64_t i = 0; i < pooling.image_size * kLanes; i += kLanes)
        Store(sums + i, map.At(0.0f, Load(image + i)));
      pooling.ForEachWindow([=](int64_t place, Taps taps) {
        taps.Route(image, Load(picks + place), map.gain * Load(Gated{dy, y} + place, AllLanes{}), sums);
      });
      planes.Write(sums, pooling.image_size, static_cast<float*>(problem.dx));
    });
  }
};

// All are float32, and the op is a collective.
Signature BatchNormSignature(const char* name, size_t inputs, size_t outputs) {
  Signature signature{kTrainingDomain, name, std::vector(inputs, kFloat32), std::vector(outputs, kFloat32)};
  signature.inputs.push_back(kOrderingInput);
  return signature;
}

}  // namespace

void AddRelu(Registry& registry) {
  registry.Add<ReluGrad>({kTrainingDomain, "ReluGrad", {kFloat32, kFloat32}, {kFloat32}});
  registry.Add<Rectified<BatchNormOp>>(BatchNormSignature("SyncBatchNormRelu", 5, 4));
  registry.Add<Rectified<BatchNormGradientOp>>(BatchNormSignature("SyncBatchNormReluGrad", 5, 3));
  registry.Add<SyncBatchNormReluMaxPool>(BatchNormSignature("SyncBatchNormReluMaxPool", 5, 5));
  registry.Add<SyncBatchNormReluMaxPoolGrad>(BatchNormSignature("SyncBatchNormReluMaxPoolGrad", 6, 3));
}

}  // namespace dragon::DRAGON_ISA
