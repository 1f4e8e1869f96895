// The gradients of Conv2d in its weight and its bias.
#include "cpu/kernels/convolution.h"

namespace dragon::DRAGON_ISA {
namespace {

// The forward product with its tables exchanged: the taps are the rows, and the places are summed over. A
// task takes a panel of dy, a chunk of the channels of x, and a slice of the pieces.
class WeightGradient {
 public:
  WeightGradient(const Convolution& problem, const float* dy)
      : problem_(problem),
        dy_(dy),
        panels_{problem.groups, problem.Outputs()},
        chunks_{1, problem.Inputs(),
                EvenShare(problem.Inputs(), DivideUp(kTapsPerChunk, problem.window.Taps()))},
        sweep_(Sweep::kForward, problem.window, problem.x.dims, problem.grid, chunks_.size) {}

  void Run(const Context& context, float* dw, float* dbias) const {
    const int64_t blocks = panels_.Count() * chunks_.Count(), size = problem_.w.size,
                  filters = problem_.grid[1];
    const int64_t slices = std::max<int64_t>(std::min(DivideUp(kEnoughTasks, blocks), sweep_.Pieces()), 1);
    // The first slice writes to the outputs, and the others are added to it in order.
    float* others = Workspace(Use::kShared, (slices - 1) * (size + filters));
    context.ParallelFor(slices * blocks, [&](int64_t task) {
      const int64_t slice = task / blocks, block = task % blocks;
      float* part = slice == 0 ? dw : others + (slice - 1) * (size + filters);
      SumBlock(panels_[block / chunks_.Count()], chunks_[block % chunks_.Count()],
               slice * sweep_.Pieces() / slices, (slice + 1) * sweep_.Pieces() / slices, part,
               slice == 0 ? dbias : part + size);
    });
    if (slices == 1) return;
    ForEachRange(context, size, ItemsPerTask(slices), [&](int64_t begin, int64_t end) {
      AddRows(slices - 1, end - begin, others + begin, size + filters, dw + begin);
    });
    AddRows(slices - 1, filters, others + size, size + filters, dbias);
  }

 private:
  static constexpr int64_t kTapsPerChunk = 576;

  static void AddRows(int64_t rows, int64_t columns, const float* from, int64_t stride, float* to) {
    ForEachVector(columns, [=](int64_t k, auto lanes) {
      Vec sum = 0.0f;
      for (int64_t row = 0; row < rows; ++row) sum += Load(from + row * stride + k, lanes);
      Store(to + k, Load(to + k, lanes) + sum, lanes);
    });
  }

  void SumBlock(const Panel& panel, const Panel& chunk, int64_t begin, int64_t end, float* dw,
                float* dbias) const {
    const int64_t taps = problem_.window.Taps(), rows = chunk.count * taps, width = panel.width();
    const Phase& phase = sweep_.phases[0];
    // One more row holds the sums for the bias.
    float* sums = FreshSums(rows + 1, panel);
    float* upstream = Workspace(Use::kOperand, sweep_.PlacesPerPiece() * width);
    for (int64_t i = begin; i < end; ++i) {
      const Piece piece = sweep_.PieceAt(i);
      const int64_t places = piece.images * piece.places;
      for (int64_t image = 0; image < piece.images; ++image) {
        Transpose(panel.count, piece.places, dy_ + OffsetOf(sweep_, piece, image, panel.first),
                  PlaneSize(problem_.grid), upstream + image * piece.places * width, width);
      }
      const float* padded = Padded(sweep_, piece, problem_.x.Data<float>(),
                                   panel.group * problem_.Inputs() + chunk.first, chunk.count);
      AddProduct(width, LinksBelow(phase.taps, rows), LinksBelow(phase.places, places), padded, upstream,
                 sums);
      if (chunk.first == 0) AddRows(places, width, upstream, width, sums + rows * width);
    }
    const int64_t depth = problem_.Inputs() * taps;
    Transpose(rows, panel.count, sums, width, dw + panel.first * depth + chunk.first * taps, depth);
    if (chunk.first == 0) std::copy_n(sums + rows * width, panel.count, dbias + panel.first);
  }

  const Convolution& problem_;
  const float* dy_;
  const Panels panels_, chunks_;
  const Sweep sweep_;
};

struct Conv2dWeightGrad : ConvolutionOp {
  using ConvolutionOp::ConvolutionOp;

  void Compute(const Context& context) const {
    const Convolution problem = Bind(context, 1);
    WeightGradient(problem, Upstream(context, problem))
        .Run(context, context.Output<float>(0, problem.w.dims), context.Output<float>(1, {problem.grid[1]}));
  }
};

}  // namespace

void AddWeightGradient(Registry& registry) {
  registry.Add<Conv2dWeightGrad>(
      {kTrainingDomain, "Conv2dWeightGrad", std::vector(3, kFloat32), {kFloat32, kFloat32}});
}

}  // namespace dragon::DRAGON_ISA
