// Convolutions as panel products over the tables of an IndirectionBuffer.
#include "cpu/convolution/convolution.h"
#include "cpu/products/packing.h"
#include "cpu/products/slices.h"

namespace dragon::DRAGON_ISA {
namespace {

// The channels times the taps that are taken at once: their panel stays in the second-level cache.
constexpr int64_t kChunkRows = 576;

// The whole source as bfloat16, each channel paired with the next.
const float* WithChannelsPaired(const Context& context, const float* source, int64_t size) {
  float* pairs = Workspace(Use::kSharedSource, size / 2 + kLanes);
  ForEachRange(context, size, kTaskSize, [=](int64_t begin, int64_t end) {
    PairAlong(end - begin, source + begin, pairs + begin / 2);
  });
  return pairs;
}

// A tensor as bfloat16, the first half of its samples paired with the second.
const float* WithSamplesPaired(const Context& context, Use use, const float* tensor, const Dims& dims) {
  const int64_t size = SizeOf(dims), half = size / dims[0] * DivideUp(dims[0], 2);
  float* pairs = Workspace(use, half + kLanes);
  ForEachRange(context, half, kTaskSize, [=](int64_t begin, int64_t end) {
    ForEachVector(end - begin, [=](int64_t offset, auto lanes) {
      const int64_t i = begin + offset;
      const FirstLanes partners{static_cast<int>(std::clamp<int64_t>(size - half - i, 0, kLanes))};
      Store(pairs + i, PairLanes(Load(tensor + i, lanes), Load(tensor + half + i, partners)));
    });
  });
  return pairs;
}

}  // namespace

// A task takes a band of the result and a panel of its channels.
void RunDirect(const Context& context, const Pass& pass) {
  const Convolution& c = pass.convolution;
  const int64_t taps = c.Taps(), channels = pass.SourceChannels() / c.groups, stride = pass.ResultChannels();
  const bool paired = c.in_bfloat16 && channels % 2 == 0;
  const int64_t per_float = paired ? 2 : 1, depth = channels / per_float;
  const float* source =
      paired ? WithChannelsPaired(context, pass.source, SizeOf(pass.IsForward() ? c.image : c.grid))
             : pass.source;

  const IndirectionBuffer indirection(pass.direction, c, depth * c.groups);
  const Panels panels(c.groups, stride / c.groups);
  const int64_t chunk = EvenShare(depth, DivideUp(kChunkRows, taps));
  const int64_t places = indirection.Lines() * indirection.LineLength();
  const int64_t band =
      indirection.LinesFor(std::clamp<int64_t>(places * panels.Count() / kEnoughTasks, 400, 1600));
  context.ParallelFor(DivideUp(indirection.Lines(), band) * panels.Count(), [&](int64_t task) {
    const Panel panel = panels[task % panels.Count()];
    const int64_t line = task / panels.Count() * band, row_size = taps * panel.width();
    const Sums sums{pass.result + panel.first, stride, panel.count, pass.addend.At(0, panel.first)};
    float* weights = Workspace(Use::kOperand, chunk * per_float * row_size);
    Lookahead ahead;
    for (int64_t k = 0; k < depth; k += chunk) {
      const int64_t count = std::min(chunk, depth - k);
      pass.PackWeights(panel, k * per_float, count * per_float, weights);
      if (paired) PairRows({weights, 2 * count, row_size, row_size}, weights, row_size);
      ahead.Clear();
      if (k + count < depth)
        ahead.Add(
            pass.WeightsOf(panel, (k + count) * per_float, std::min(chunk, depth - k - count) * per_float));
      indirection.ForEachPhase(
          line, std::min(line + band, indirection.Lines()), [&](Offsets places, Offsets steps) {
            if (k > 0 && steps.count == 0) return;
            AddProduct(places, steps, {source + panel.group * depth + k, weights, count, taps, paired},
                       sums.Continued(k > 0), ahead);
          });
    }
  });
}

// The forward product with its tables exchanged: the taps are the rows, and the places are summed over. A
// task takes a panel of the filters, a chunk of the channels and a slice of the lines.
void RunDirect(const Context& context, const WeightGradient& gradient) {
  Convolution c = gradient.convolution;
  const bool paired = c.in_bfloat16 && c.Batch() > 1;
  const float* x = paired ? WithSamplesPaired(context, Use::kSharedSource, gradient.x, c.image) : gradient.x;
  const float* dy =
      paired ? WithSamplesPaired(context, Use::kSharedOperand, gradient.dy, c.grid) : gradient.dy;
  if (paired) c.image[0] = c.grid[0] = DivideUp(c.Batch(), 2);

  const int64_t taps = c.Taps(), channels = c.Channels() / c.groups;
  const IndirectionBuffer indirection(IndirectionBuffer::kForward, c, c.Channels());
  const Panels panels(c.groups, c.Filters() / c.groups),
      chunks(1, channels, EvenShare(channels, DivideUp(kChunkRows, taps)));
  const int64_t band = indirection.LinesFor(400), length = indirection.LineLength();
  const auto sum_block = [&](int64_t block, int64_t begin, int64_t end, float* dw) {
    const Panel panel = panels[block / chunks.Count()], chunk = chunks[block % chunks.Count()];
    const int64_t width = panel.width();
    float *sums = Workspace(Use::kSums, chunk.count * taps * width),
          *upstream = Workspace(Use::kOperand, band * length * width);
    std::fill_n(sums, chunk.count * taps * width, 0.0f);
    std::vector<Offset> rows(chunk.count * taps), steps(band * length);
    const int64_t last = std::min(end * band, indirection.Lines());
    const auto dy_of = [&](int64_t line) {
      return Area{dy + line * length * c.Filters() + panel.first, std::min(band, last - line) * length,
                  panel.count, c.Filters()};
    };
    Lookahead ahead;
    for (int64_t line = begin * band; line < last; line += band) {
      const int64_t lines = std::min(band, last - line), origin = line * length;
      CopyRows(dy_of(line), upstream, width);
      ahead.Clear();
      ahead.Add(dy_of(line + lines));
      indirection.ForEachPhase(line, line + lines, [&](Offsets places, Offsets met) {
        Offset* row = rows.data();
        for (const Offset tap : met) {
          for (int64_t k = 0; k < chunk.count; ++k) *row++ = {tap.source + k, k * taps + tap.index};
        }
        for (int64_t i = 0; i < places.count; ++i)
          steps[i] = {places.first[i].source, places.first[i].index - origin};
        AddProduct({rows.data(), row - rows.data()}, {steps.data(), places.count},
                   {x + panel.group * channels + chunk.first, upstream, 1, 1, paired},
                   Sums{sums, width, width, {}}.Continued(), ahead);
      });
    }
    Transpose(chunk.count * taps, panel.count, sums, width,
              dw + (panel.first * channels + chunk.first) * taps, channels * taps);
  };
  SumInSlices(context, panels.Count() * chunks.Count(), DivideUp(indirection.Lines(), band), gradient.dw,
              c.WeightCount(), sum_block);
}

}  // namespace dragon::DRAGON_ISA
