// The gradient of Relu, and batch norm with a Relu after it.
#include "cpu/kernels/batch_norm.h"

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

}  // namespace

void AddRelu(Registry& registry) {
  const std::vector<DataType> inputs{kFloat32, kFloat32, kFloat32, kFloat32, kFloat32, kOrderingInput};
  registry.Add<ReluGrad>({kTrainingDomain, "ReluGrad", {kFloat32, kFloat32}, {kFloat32}});
  registry.Add<Rectified<BatchNormOp>>(
      {kTrainingDomain, "SyncBatchNormRelu", inputs, std::vector(4, kFloat32)});
  registry.Add<Rectified<BatchNormGradientOp>>(
      {kTrainingDomain, "SyncBatchNormReluGrad", inputs, std::vector(3, kFloat32)});
}

}  // namespace dragon::DRAGON_ISA
