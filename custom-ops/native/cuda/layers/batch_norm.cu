// The steps of SyncBatchNorm and of its gradient, for ChannelPass. Element is float or __half.
#include "common/layers/batch_norm.h"
#include "cuda/kernels.h"
#include "cuda/layers/channel_pass.cuh"

namespace dragon::cuda {
namespace {

template <class Element>
struct BatchNormSteps {
  using Sum = BasicMoments<float>;
  using Part = Moments;
  using Map = Normalization<float>;

  BatchNormProblem problem;

  DRAGON_DEVICE const Element* x() const { return static_cast<const Element*>(problem.x); }
  DRAGON_DEVICE int64_t Count() const { return problem.view.outer * problem.view.inner; }
  DRAGON_DEVICE Pack<float> Read(Span span) const { return Load(x(), span); }

  // Moments are taken around it, so that float32 holds them when the mean is far from zero. It is the median
  // of three elements, as an outlier would do the opposite.
  DRAGON_DEVICE float Centre(int64_t c) const {
    if (Count() == 0) return 0;
    const AxisView& view = problem.view;
    const auto at = [&](int64_t outer, int64_t inner) {
      return ToFloat(x()[(outer * view.channels + c) * view.inner + inner]);
    };
    const float first = at(0, 0), middle = at(view.outer / 2, view.inner / 2),
                last = at(view.outer - 1, view.inner - 1);
    return Max(Min(first, last), Min(Max(first, last), middle));
  }

  // Welford's update.
  DRAGON_DEVICE void Add(Sum& sum, const Pack<float>& x, int lane, float centre) const {
    const float centred = x[lane] - centre, gap = centred - sum.mean;
    sum.count += 1;
    sum.mean += __fdividef(gap, sum.count);
    sum.squares += gap * (centred - sum.mean);
  }

  DRAGON_DEVICE Part Widen(const Sum& sum, int64_t c) const {
    return {static_cast<double>(Count()), static_cast<double>(Centre(c)) + sum.mean, sum.squares};
  }

  DRAGON_DEVICE Map Finish(int64_t c, const Part&, const Part& all) const { return problem.Finish(c, all); }
  DRAGON_DEVICE float At(const Map& map, const Pack<float>& x, int lane) const { return map.At(x[lane]); }
  DRAGON_DEVICE void Write(Span span, const Pack<float>& y) const {
    Store(static_cast<Element*>(problem.y), span, y);
  }
};

template <class Element>
struct BatchNormGradientSteps {
  using Sum = BasicGradientSums<float>;
  using Part = GradientSums;
  using Map = InputGradient<float>;
  struct Inputs {
    Pack<float> dy, x;
  };

  BatchNormGradientProblem problem;

  DRAGON_DEVICE float Centre(int64_t c) const { return problem.StatisticsOf(c).mean; }

  DRAGON_DEVICE Inputs Read(Span span) const {
    return {Load(static_cast<const Element*>(problem.dy), span),
            Load(static_cast<const Element*>(problem.x), span)};
  }

  DRAGON_DEVICE void Add(Sum& sum, const Inputs& in, int lane, float centre) const {
    sum.dy += in.dy[lane];
    sum.dy_centred += in.dy[lane] * (in.x[lane] - centre);
  }

  DRAGON_DEVICE Part Widen(const Sum& sum, int64_t) const { return {sum.dy, sum.dy_centred}; }
  DRAGON_DEVICE Map Finish(int64_t c, const Part& own, const Part& all) const {
    return problem.Finish(c, own, all);
  }
  DRAGON_DEVICE float At(const Map& map, const Inputs& in, int lane) const {
    return map.At(in.dy[lane], in.x[lane]);
  }
  DRAGON_DEVICE void Write(Span span, const Pack<float>& dx) const {
    Store(static_cast<Element*>(problem.dx), span, dx);
  }
};

struct Gpu {
  using Float16 = __half;

  template <class Steps, class Problem>
  static void Run(const Context& context, const Problem& problem, const Ranks& ranks) {
    Stream stream(context);
    ChannelPass(stream, Steps{problem}).Run(ranks);
  }
};

}  // namespace

void AddBatchNorm(Registry& registry) {
  registry.Add<BatchNormKernel<Gpu, BatchNormOp, BatchNormSteps>>(BatchNormOp::GetSignature(), kOnCuda);
  registry.Add<BatchNormKernel<Gpu, BatchNormGradientOp, BatchNormGradientSteps>>(
      BatchNormGradientOp::GetSignature(), kOnCuda);
}

}  // namespace dragon::cuda
