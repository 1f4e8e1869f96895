// Conv2d and its input gradient, which is the same sweep in the other direction.
#include "cpu/kernels/convolution.h"

namespace dragon::DRAGON_ISA {
namespace {

// Fills the sweep's result. pack(panel, to) writes the weights of those channels, one row for each tap.
template <class Pack>
void Convolve(const Context& context, const Convolution& problem, const Sweep& sweep, const float* source,
              const float* bias, float* result, const Pack& pack) {
  const Panels panels{problem.groups, sweep.result[1] / problem.groups};
  const int64_t channels = sweep.source[1] / problem.groups;
  const int64_t panel_size = channels * problem.window.Taps() * panels[0].width();
  float* weights = Workspace(Use::kShared, panels.Count() * panel_size);
  ForEachRange(context, panels.Count(), ItemsPerTask(panel_size), [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) pack(panels[i], weights + i * panel_size);
  });

  // The panels of a task share one padded copy.
  const int64_t step = DivideUp(panels.Count(), DivideUp(kEnoughTasks, sweep.Pieces()));
  const int64_t shares = DivideUp(panels.Count(), step);
  context.ParallelFor(sweep.Pieces() * shares, [&](int64_t task) {
    const Piece piece = sweep.PieceAt(task / shares);
    const int64_t places = piece.images * piece.places, begin = task % shares * step;
    const float* padded = nullptr;
    for (int64_t i = begin; i < std::min(begin + step, panels.Count()); ++i) {
      const Panel panel = panels[i];
      if (i == begin || i % panels.PerGroup() == 0)
        padded = Padded(sweep, piece, source, panel.group * channels, channels);
      float* sums = FreshSums(places, panel, bias);
      for (const Phase& phase : sweep.phases) {
        AddProduct(panel.width(), LinksBelow(phase.places, places), LinksBelow(phase.taps, INT64_MAX), padded,
                   weights + i * panel_size, sums);
      }
      for (int64_t image = 0; image < piece.images; ++image) {
        Transpose(piece.places, panel.count, sums + image * piece.places * panel.width(), panel.width(),
                  result + OffsetOf(sweep, piece, image, panel.first), PlaneSize(sweep.result));
      }
    }
  });
}

struct Conv2d : ConvolutionOp {
  using ConvolutionOp::ConvolutionOp;

  void Compute(const Context& context) const {
    const Convolution problem = Bind(context, 0);
    const Tensor bias = context.Input(2);
    ExpectDims(bias, "bias", {problem.grid[1]});
    float* y = context.Output<float>(0, problem.grid);
    if (problem.grid[0] == 0) return;

    const Sweep sweep(Sweep::kForward, problem.window, problem.x.dims, problem.grid, problem.Inputs());
    const int64_t depth = problem.Inputs() * problem.window.Taps();
    Convolve(context, problem, sweep, problem.x.Data<float>(), bias.Data<float>(), y,
             [&](const Panel& panel, float* to) {
               Transpose(panel.count, depth, problem.w.Data<float>() + panel.first * depth, depth, to,
                         panel.width());
             });
  }
};

struct Conv2dInputGrad : ConvolutionOp {
  using ConvolutionOp::ConvolutionOp;

  void Compute(const Context& context) const {
    const Convolution problem = Bind(context, 1);
    const float* dy = Upstream(context, problem);
    float* dx = context.Output<float>(0, problem.x.dims);
    if (problem.x.size == 0) return;

    const int64_t inputs = problem.Inputs(), outputs = problem.Outputs(), taps = problem.window.Taps();
    const Sweep sweep(Sweep::kBackward, problem.window, problem.grid, problem.x.dims, outputs);
    Convolve(context, problem, sweep, dy, nullptr, dx, [&](const Panel& panel, float* to) {
      const float* from =
          problem.w.Data<float>() + (panel.group * outputs * inputs + panel.first % inputs) * taps;
      for (int64_t i = 0; i < outputs; ++i, from += inputs * taps, to += taps * panel.width()) {
        if (taps == 1) {
          std::copy_n(from, panel.count, to);
        } else {
          Transpose(panel.count, taps, from, taps, to, panel.width());
        }
      }
    });
  }
};

}  // namespace

void AddConvolution(Registry& registry) {
  const std::vector<DataType> inputs(3, kFloat32);
  registry.Add<Conv2d>({kTrainingDomain, "Conv2d", inputs, {kFloat32}});
  registry.Add<Conv2dInputGrad>({kTrainingDomain, "Conv2dInputGrad", inputs, {kFloat32}});
}

}  // namespace dragon::DRAGON_ISA
