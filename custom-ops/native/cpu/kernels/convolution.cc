// Conv2d and its two gradients. cpu/sweep.h and panel_product.h explain the method.
#include "common/shapes.h"
#include "cpu/kernels/panel_product.h"
#include "cpu/simd/transpose.h"
#include "cpu/workspace.h"
#include "ort/registry.h"

namespace dragon::DRAGON_ISA {
namespace {

// Work is cut into about this many tasks, where finer cuts would repeat some of it.
constexpr int64_t kEnoughTasks = 16;

// Channels [first, first + count) of a tensor, which lie in one group.
struct Panel {
  int64_t group, first, count;

  int64_t width() const { return PanelWidth(count); }
};

// A tensor's channels, cut into runs of at most `size` within each group.
struct Panels {
  int64_t groups, group_size, size = kPanelChannels;

  int64_t PerGroup() const { return DivideUp(group_size, size); }
  int64_t Count() const { return groups * PerGroup(); }

  Panel operator[](int64_t index) const {
    const int64_t group = index / PerGroup(), offset = index % PerGroup() * size;
    return {group, group * group_size + offset, std::min(size, group_size - offset)};
  }
};

int64_t PlaneSize(const Dims& dims) { return dims[2] * dims[3]; }

// Where a piece begins in one image and channel of the sweep's result.
int64_t OffsetOf(const Sweep& sweep, const Piece& piece, int64_t image, int64_t channel) {
  return ((piece.first_image + image) * sweep.result[1] + channel) * PlaneSize(sweep.result) +
         piece.first_place;
}

// What a piece reads of some channels of the source, with zeros around it.
const float* Padded(const Sweep& sweep, const Piece& piece, const float* source, int64_t first_channel,
                    int64_t channels) {
  float* buffer = Workspace(Use::kSource, channels * sweep.channel_stride);
  const int64_t height = sweep.source[2], width = sweep.source[3], padded_width = sweep.width;
  const int64_t top = std::max<int64_t>(piece.top, 0),
                rows = std::min(piece.top + sweep.height, height) - top;
  const int64_t left = std::max<int64_t>(sweep.left, 0),
                columns = std::min(sweep.left + padded_width, width) - left;
  for (int64_t c = 0; c < channels; ++c) {
    float* planes = buffer + c * sweep.channel_stride;
    if (rows < sweep.height || columns < padded_width) std::fill_n(planes, sweep.channel_stride, 0.0f);
    for (int64_t image = 0; image < piece.images; ++image) {
      const int64_t plane = (piece.first_image + image) * sweep.source[1] + first_channel + c;
      const float* from = source + (plane * height + top) * width + left;
      float* to = planes + (image * sweep.height + top - piece.top) * padded_width + left - sweep.left;
      for (int64_t row = 0; row < rows; ++row, from += width, to += padded_width) {
        ForEachVector(columns, [=](int64_t i, auto lanes) { Store(to + i, Load(from + i, lanes), lanes); });
      }
    }
  }
  return buffer;
}

// `rows` rows of sums that start at the panel's bias, or at zero.
float* FreshSums(int64_t rows, const Panel& panel, const float* bias = nullptr) {
  const int64_t width = panel.width();
  float* sums = Workspace(Use::kSums, rows * width);
  ForEachVector(panel.count, [&](int64_t k, auto lanes) {
    const Vec start = bias ? Load(bias + panel.first + k, lanes) : Vec(0.0f);
    for (int64_t row = 0; row < rows; ++row) Store(sums + row * width + k, start);
  });
  return sums;
}

// One run's checked inputs.
struct Problem {
  Tensor x, w;
  Window window;
  Dims grid;
  int64_t groups;

  int64_t Inputs() const { return w.dims[1]; }
  int64_t Outputs() const { return w.dims[0] / groups; }
};

// Fills the sweep's result. pack(panel, to) writes the weights of those channels, one row for each tap.
template <class Pack>
void Convolve(const Context& context, const Problem& problem, const Sweep& sweep, const float* source,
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

class ConvolutionOp {
 public:
  explicit ConvolutionOp(const Attributes& attributes)
      : window_(attributes), groups_(attributes.Int("group", 1, INT32_MAX)) {}

 protected:
  // `first` is the position of x, which w follows.
  Problem Bind(const Context& context, size_t first) const {
    const Tensor x = context.Input(first), w = context.Input(first + 1);
    ExpectRank(x, "x", 4);
    ExpectRank(w, "w", 4);
    if (w.size == 0 || w.dims[0] % groups_ != 0 || w.dims[1] * groups_ != x.dims[1]) {
      Fail("w of shape ", ToText(w.dims), " does not suit x of shape ", ToText(x.dims), " and group ",
           groups_);
    }
    const Window window = window_.WithKernel({w.dims[2], w.dims[3]});
    Dims grid = window.GridOf(x);
    grid[1] = w.dims[0];
    return {x, w, window, grid, groups_};
  }

  static const float* Upstream(const Context& context, const Problem& problem) {
    const Tensor dy = context.Input(0);
    ExpectDims(dy, "dy", problem.grid);
    return dy.Data<float>();
  }

 private:
  Window window_;
  int64_t groups_;
};

struct Conv2d : ConvolutionOp {
  using ConvolutionOp::ConvolutionOp;

  void Compute(const Context& context) const {
    const Problem problem = Bind(context, 0);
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
    const Problem problem = Bind(context, 1);
    const float* dy = Upstream(context, problem);
    float* dx = context.Output<float>(0, problem.x.dims);
    if (problem.x.size == 0) return;

    const int64_t inputs = problem.Inputs(), outputs = problem.Outputs(), taps = problem.window.Taps();
    const Sweep sweep(Sweep::kBackward, problem.window, problem.grid, problem.x.dims, outputs);
    Convolve(context, problem, sweep, dy, nullptr, dx, [&](const Panel& panel, float* to) {
      const float* from =
          problem.w.Data<float>() + (panel.group * outputs * inputs + panel.first % inputs) * taps;
      for (int64_t i = 0; i < outputs; ++i, from += inputs * taps, to += taps * panel.width()) {
        taps == 1 ? void(std::copy_n(from, panel.count, to))
                  : Transpose(panel.count, taps, from, taps, to, panel.width());
      }
    });
  }
};

// The forward product with its tables exchanged: the taps are the rows, and the places are summed over. A
// task takes a panel of dy, a chunk of the channels of x, and a slice of the pieces.
class WeightGradient {
 public:
  WeightGradient(const Problem& problem, const float* dy)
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

  const Problem& problem_;
  const float* dy_;
  const Panels panels_, chunks_;
  const Sweep sweep_;
};

struct Conv2dWeightGrad : ConvolutionOp {
  using ConvolutionOp::ConvolutionOp;

  void Compute(const Context& context) const {
    const Problem problem = Bind(context, 1);
    WeightGradient(problem, Upstream(context, problem))
        .Run(context, context.Output<float>(0, problem.w.dims), context.Output<float>(1, {problem.grid[1]}));
  }
};

}  // namespace

void AddConvolution(Registry& registry) {
  const std::vector<DataType> inputs(3, kFloat32);
  registry.Add<Conv2d>({kTrainingDomain, "Conv2d", inputs, {kFloat32}});
  registry.Add<Conv2dInputGrad>({kTrainingDomain, "Conv2dInputGrad", inputs, {kFloat32}});
  registry.Add<Conv2dWeightGrad>({kTrainingDomain, "Conv2dWeightGrad", inputs, {kFloat32, kFloat32}});
}

}  // namespace dragon::DRAGON_ISA
