// Batch norm with the channels last, joined with what follows it: an activation, an activation and a max
// pool, or a residual sum and a Relu. The gradients compute the activation's input again from x.
#include "cpu/layers/max_pool.h"
#include "cpu/normalization/normalization.h"
#include "cpu/workspace.h"

namespace dragon::DRAGON_ISA {
namespace {

Columns ColumnsOf(const Dims& dims) { return {1, ViewAlong(dims, -1).outer, dims.back()}; }

template <class Op>
struct Collective {
  explicit Collective(const Attributes& attributes)
      : op(attributes), ranks(attributes, attributes.Flag("synchronize")) {
    attributes.Int("axis", -1, -1);
  }

  Op op;
  Ranks ranks;
};

// A forward op's run, once it has the statistics of all ranks.
struct Forward {
  Forward(const Context& context, const Collective<BatchNormOp>& node, const Dims& y_dims) {
    const BatchNormProblem problem = node.op.Bind(context, y_dims);
    shape = {1, problem.view.outer, problem.view.channels};
    x = static_cast<const float*>(problem.x);
    y = static_cast<float*>(problem.y);
    std::vector<Moments> moments = ColumnMoments(context, shape, x);
    node.ranks.MergeAll(moments);
    maps.resize(shape.columns);
    for (int64_t c = 0; c < shape.columns; ++c) maps[c] = problem.Finish(c, moments[c]);
  }

  Columns shape;
  const float* x;
  float* y;
  Maps maps;
};

// A gradient op's run. Its inputs are those of SyncBatchNormGrad, then the bias.
struct Backward {
  Backward(const Context& context, const Collective<BatchNormGradientOp>& node, const Dims& y_dims)
      : ranks(node.ranks),
        problem(node.op.Bind(context, y_dims)),
        shape{1, problem.view.outer, problem.view.channels},
        dy(static_cast<const float*>(problem.dy)),
        x(static_cast<const float*>(problem.x)),
        dx(static_cast<float*>(problem.dx)),
        maps(shape.columns) {
    const Tensor bias = context.Input(4);
    ExpectSize(bias, "bias", shape.columns);
    for (int64_t c = 0; c < shape.columns; ++c)
      maps[c] = problem.StatisticsOf(c).With(problem.scale[c], bias.Data<float>()[c]);
  }

  GradientMaps operator()(const std::vector<GradientSums>& own) const {
    std::vector<GradientSums> all = own;
    ranks.MergeAll(all);
    GradientMaps finished(own.size());
    for (size_t c = 0; c < own.size(); ++c) finished[c] = problem.Finish(c, own[c], all[c]);
    return finished;
  }

  const Ranks& ranks;
  const BatchNormGradientProblem problem;
  const Columns shape;
  const float *dy, *x;
  float* dx;
  Maps maps;
};

template <class Op>
struct Activated : Collective<Op> {
  explicit Activated(const Attributes& attributes) : Collective<Op>(attributes), activation(attributes) {}

  Activation activation;
};

struct NhwcBatchNorm : Activated<BatchNormOp> {
  using Activated::Activated;

  void Compute(const Context& context) const {
    const Forward run(context, *this, context.Input(0).dims);
    Normalize(context, run.shape, run.maps, activation, run.x, run.y);
  }
};

struct NhwcBatchNormGrad : Activated<BatchNormGradientOp> {
  using Activated::Activated;

  void Compute(const Context& context) const {
    const Backward run(context, *this, context.Input(1).dims);
    NormalizeBackward(context, run.shape, run.maps, activation, run.dy, run.x, run.dx, std::cref(run));
  }
};

struct NhwcBatchNormAddRelu : Collective<BatchNormOp> {
  using Collective::Collective;

  void Compute(const Context& context) const {
    const Dims dims = context.Input(0).dims;
    const float* residual = FloatInput(context, 5, "residual", dims);
    const Forward run(context, *this, dims);
    MapColumns(context, run.shape, run.maps,
               [=, x = run.x, y = run.y](const Normalization<Vec>& map, int64_t i, auto lanes,
                                         const Writer& writer) {
                 writer.Write(y + i, Max(0.0f, map.At(Load(x + i, lanes)) + Load(residual + i, lanes)),
                              lanes);
               });
  }
};

struct NhwcBatchNormAddReluGrad : Collective<BatchNormGradientOp> {
  using Collective::Collective;

  void Compute(const Context& context) const {
    const Dims dims = context.Input(1).dims;
    const Backward run(context, *this, dims);
    const float* y = FloatInput(context, 5, "y", dims);
    float* dresidual = context.Output<float>(3, dims);
    const auto gate = [y, dy = run.dy](const Normalization<Vec>&, int64_t i, auto lanes) {
      return Select(Load(y + i, lanes) > 0.0f, Load(dy + i, lanes), 0.0f);
    };
    MapGradient(context, run.shape, run(GateAndSum(context, run.shape, run.maps, run.x, dresidual, gate)),
                dresidual, run.x, run.dx);
  }
};

template <class Op>
struct Pooled : Activated<Op> {
  explicit Pooled(const Attributes& attributes) : Activated<Op>(attributes), window(attributes) {}

  Window window;
};

// No tensor of the size of x is written. `picked` holds the element of x behind each result.
struct NhwcBatchNormMaxPool : Pooled<BatchNormOp> {
  using Pooled::Pooled;

  void Compute(const Context& context) const {
    const Geometry geometry = window.Over(context.Input(0).dims);
    const Forward run(context, *this, geometry.grid);
    float *winners = context.Output<float>(4, geometry.grid),
          *picked = context.Output<float>(5, geometry.grid);
    const MapTable<Normalization> table(run.shape, run.maps);
    activation.With([&](auto function) {
      ForEachWindow(
          context, IndirectionBuffer::kForward, geometry,
          [=, x = run.x, y = run.y, maps = &table.At(0, 0)](Offset at, Offsets taps, uint64_t c, auto lanes) {
            const Normalization<Vec> map = maps[c / kLanes];
            const Maximum best = MaximumOf(x + at.source + c, taps, lanes,
                                           [&](Vec element) { return function.At(map.At(element)); });
            Store(y + at.index + c, best.value, lanes);
            Store(winners + at.index + c, best.tap, lanes);
            Store(picked + at.index + c, best.element, lanes);
          });
    });
  }
};

struct NhwcBatchNormMaxPoolGrad : Pooled<BatchNormGradientOp> {
  using Pooled::Pooled;

  void Compute(const Context& context) const {
    const Geometry geometry = window.Over(context.Input(1).dims);
    const Backward run(context, *this, geometry.grid);
    const float *winners = FloatInput(context, 5, "winners", geometry.grid),
                *picked = FloatInput(context, 6, "picked", geometry.grid);
    // Only the picked elements have a gradient from above, so the sums need no others.
    float* dz = Workspace(Use::kShared, SizeOf(geometry.grid));
    std::vector<GradientSums> sums;
    activation.With([&](auto function) {
      sums = GateAndSum(context, ColumnsOf(geometry.grid), run.maps, picked, dz,
                        [=, dy = run.dy](const Normalization<Vec>& map, int64_t i, auto lanes) {
                          return function.Back(Load(dy + i, lanes), map.At(Load(picked + i, lanes)));
                        });
    });
    const MapTable<InputGradient> table(run.shape, run(sums));
    ForEachWindow(
        context, IndirectionBuffer::kBackward, geometry,
        [=, x = run.x, dx = run.dx, maps = &table.At(0, 0)](Offset at, Offsets taps, uint64_t c, auto lanes) {
          const Vec won = Winnings(dz + at.source + c, winners + at.source + c, taps, lanes);
          Store(dx + at.index + c, maps[c / kLanes].At(won, Load(x + at.index + c, lanes)), lanes);
        });
  }
};

// All are float32, and the op is a collective.
Signature SignatureOf(const char* name, size_t inputs, size_t outputs) {
  Signature signature{kTrainingDomain, name, std::vector(inputs, kFloat32), std::vector(outputs, kFloat32)};
  signature.inputs.push_back(kOrderingInput);
  return signature;
}

}  // namespace

void AddNhwcBatchNorm(Registry& registry) {
  registry.Add<NhwcBatchNorm>(SignatureOf("NhwcBatchNorm", 5, 4));
  registry.Add<NhwcBatchNormGrad>(SignatureOf("NhwcBatchNormGrad", 5, 3));
  registry.Add<NhwcBatchNormAddRelu>(SignatureOf("NhwcBatchNormAddRelu", 6, 4));
  registry.Add<NhwcBatchNormAddReluGrad>(SignatureOf("NhwcBatchNormAddReluGrad", 6, 4));
  registry.Add<NhwcBatchNormMaxPool>(SignatureOf("NhwcBatchNormMaxPool", 5, 6));
  registry.Add<NhwcBatchNormMaxPoolGrad>(SignatureOf("NhwcBatchNormMaxPoolGrad", 7, 3));
}

}  // namespace dragon::DRAGON_ISA
