// Convolutions as one matrix product for each of Winograd's 36 points. winograd.h has the transforms.
#include "cpu/convolution/winograd.h"

#include <utility>

#include "cpu/convolution/convolution.h"
#include "cpu/products/packing.h"
#include "cpu/products/slices.h"

namespace dragon::DRAGON_ISA {
namespace {

using namespace winograd;

// A matrix for each point. They lie an odd number of cache lines apart, since a transform touches them all.
struct Spectrum {
  static int64_t Size(int64_t rows, int64_t width) { return kPoints * OddLines(rows * width); }

  Spectrum(float* data, int64_t rows, int64_t width)
      : data(data), width(width), stride(OddLines(rows * width)) {}
  Spectrum(Use use, int64_t rows, int64_t width) : Spectrum(Workspace(use, Size(rows, width)), rows, width) {}

  float* operator[](int point) const { return data + point * stride; }

  DRAGON_INLINE auto Reader(int64_t row, int64_t column) const {
    return [from = data + row * width + column, stride = stride](int y, int x) {
      return Load(from + (y * kPatch + x) * stride);
    };
  }
  DRAGON_INLINE auto Writer(int64_t row, int64_t column) const {
    return [to = data + row * width + column, stride = stride](int y, int x, Vec value) {
      Store(to + (y * kPatch + x) * stride, value);
    };
  }

  float* data;
  int64_t width, stride;
};

// Images of [height, width, channels], seen through squares that start at (top, left) and are a tile apart.
struct Squares {
  int64_t height, width, channels, top, left;
};

// The tiles that cover a result, counted through its images, rows and columns.
struct Tiles {
  Tiles(int64_t batch, int64_t height, int64_t width)
      : rows(DivideUp(height, kTile)), columns(DivideUp(width, kTile)), count(batch * rows * columns) {}

  // Calls visit(pixel, inside): the number of the square's first pixel, and whether (row, column) of it
  // exists.
  template <int kSide, class Visit>
  [[gnu::flatten]] DRAGON_INLINE void At(int64_t tile, const Squares& in, const Visit& visit) const {
    const int64_t top = tile / columns % rows * kTile + in.top, left = tile % columns * kTile + in.left;
    const int64_t pixel = (tile / columns / rows * in.height + top) * in.width + left;
    if (top >= 0 && left >= 0 && top + kSide <= in.height && left + kSide <= in.width)
      return visit(pixel, [](int, int) { return true; });
    uint32_t down = 0, across = 0;
    for (int i = 0; i < kSide; ++i) {
      down |= (top + i >= 0 && top + i < in.height) << i;
      across |= (left + i >= 0 && left + i < in.width) << i;
    }
    visit(pixel, [=](int y, int x) { return (down >> y & across >> x & 1) != 0; });
  }

  int64_t rows, columns, count;
};

// Transforms some channels of the squares of tiles [first, first + count), a row for each tile.
template <class Transform, int kSide>
[[gnu::noinline]] void TransformTiles(const Tiles& tiles, int64_t first, int64_t count, const Squares in,
                                      const float* images, const Panel& channels, const Spectrum to) {
  const int64_t row_size = in.width * in.channels;
  for (int64_t tile = 0; tile < count; ++tile) {
    tiles.At<kSide>(first + tile, in, [&](int64_t pixel, auto inside) {
      ForEachVector(channels.count, [&](int64_t c, auto lanes) {
        const int64_t start = pixel * in.channels + channels.first + c;
        const auto read = [&](int y, int x) {
          const int64_t at = start + y * row_size + x * in.channels;
          if (x >= kSide - kTile) Prefetch(images, at + kTile * in.channels);
          return inside(y, x) ? Load(images + at, lanes) : Vec(0.0f);
        };
        TransformSquare<Transform, kSide>(read, to.Writer(tile, c));
      });
    });
  }
}

// The transpose of a convolution is a convolution with the filters turned round.
[[gnu::noinline]] void TransformFilters(const Pass& pass, const Panel& panel, const Panel& chunk,
                                        const Spectrum to) {
  const int64_t width = panel.width(), step = pass.IsForward() ? width : -width;
  float* packed = Workspace(Use::kPacking, chunk.count * 9 * width);
  pass.PackWeights(panel, chunk.first, chunk.count, packed);
  for (int64_t k = 0; k < chunk.count; ++k) {
    for (int64_t c = 0; c < width; c += kLanes) {
      const float* from = packed + (k * 9 + (pass.IsForward() ? 0 : 8)) * width + c;
      TransformSquare<FromFilter, 3>([=](int y, int x) { return Load(from + (y * 3 + x) * step); },
                                     to.Writer(k, c));
    }
  }
}

[[gnu::noinline]] void WriteTiles(const Tiles& tiles, int64_t first, int64_t count, const Spectrum from,
                                  const Squares out, const Panel& panel, const Addend addend, float* result) {
  for (int64_t tile = 0; tile < count; ++tile) {
    tiles.At<kTile>(first + tile, out, [&](int64_t pixel, auto inside) {
      ForEachVector(panel.count, [&](int64_t c, auto lanes) {
        TransformSquare<ToTile, kPatch>(from.Reader(tile, c), [&](int y, int x, Vec value) {
          if (!inside(y, x)) return;
          const int64_t at = pixel + y * out.width + x, column = panel.first + c;
          if (addend.data) value += Load(addend.At(at, column).data, lanes);
          Prefetch(result, (at + kTile) * out.channels + column);
          Store(result + at * out.channels + column, value, lanes);
        });
      });
    });
  }
}

[[gnu::noinline]] void WriteFilters(const Spectrum from, const Panel& panel, const Panel& chunk,
                                    int64_t channels, float* dw) {
  const int64_t width = panel.width();
  float* packed = Workspace(Use::kPacking, chunk.count * 9 * width);
  for (int64_t k = 0; k < chunk.count; ++k) {
    for (int64_t c = 0; c < width; c += kLanes) {
      float* to = packed + k * 9 * width + c;
      TransformSquare<ToFilter, kPatch>(
          from.Reader(k, c), [=](int y, int x, Vec value) { Store(to + (y * 3 + x) * width, value); });
    }
  }
  Transpose(chunk.count * 9, panel.count, packed, width, dw + (panel.first * channels + chunk.first) * 9,
            channels * 9);
}

Squares PatchesOfImage(const Convolution& c) {
  return {c.axes[1].image, c.axes[2].image, c.Channels(), -c.axes[1].before, -c.axes[2].before};
}

Squares TilesOfGrid(const Convolution& c) { return {c.axes[1].grid, c.axes[2].grid, c.Filters(), 0, 0}; }

// Every panel transforms the patches again, so panels are wide even where vectors are not.
Panels PanelsOf(int64_t channels) { return {1, channels, RoundUp(EvenShare(channels, 64), kLanes)}; }

// With so many channels at once, and the blocks of tiles below, the three spectra of a task share 1 MB of
// cache.
Panels ChunksOf(int64_t channels) { return {1, channels, RoundUp(EvenShare(channels, 32), kLanes)}; }

}  // namespace

bool SuitsWinograd(const Convolution& c) {
  const auto fits = [](const WindowAxis& axis) {
    return axis.kernel == 3 && axis.stride == 1 && axis.dilation == 1;
  };
  if (c.image.size() != 4 || c.groups != 1 || !fits(c.axes[1]) || !fits(c.axes[2])) return false;
  if (std::min(c.Channels(), c.Filters()) < 16) return false;
  // In products for each pair of channels. The transform of a filter costs about as much as 8 more tiles.
  const int64_t cost = (Tiles(c.Batch(), c.axes[1].grid, c.axes[2].grid).count + 8) * kPoints;
  return cost * 5 / 4 < c.Places() * 9 / (c.in_bfloat16 ? 2 : 1);
}

// A task takes a block of tiles and a panel of the result's channels.
void RunWinograd(const Context& context, const Pass& pass) {
  const Convolution& c = pass.convolution;
  Squares in = PatchesOfImage(c), out = TilesOfGrid(c);
  if (!pass.IsForward()) {
    std::swap(in, out);
    in.top = -2 - std::exchange(out.top, 0);
    in.left = -2 - std::exchange(out.left, 0);
  }
  const Tiles tiles(c.Batch(), out.height, out.width);
  const Panels panels = PanelsOf(out.channels);
  // Where filters outnumber tiles, each task transforms its own, and they never leave its cache.
  const bool shares_filters = tiles.count > out.channels;
  const Panels chunks = ChunksOf(in.channels);
  const int64_t block = RoundUp(EvenShare(tiles.count, shares_filters ? 24 : 64), 2);

  const int64_t filters_size = Spectrum::Size(chunks.size, panels.size),
                parts = panels.Count() * chunks.Count();
  float* shared = Workspace(Use::kShared, shares_filters ? parts * filters_size : 0);
  const auto filters_of = [&](int64_t part) {
    float* data = shares_filters ? shared + part * filters_size : Workspace(Use::kOperand, filters_size);
    return Spectrum(data, chunks.size, panels[part / chunks.Count()].width());
  };
  const auto transform_filters = [&](int64_t part) {
    TransformFilters(pass, panels[part / chunks.Count()], chunks[part % chunks.Count()], filters_of(part));
  };
  if (shares_filters) context.ParallelFor(parts, transform_filters);

  const int64_t blocks = DivideUp(tiles.count, block);
  const std::vector<Offset> rows = EvenOffsets(block, chunks.size);
  context.ParallelFor(panels.Count() * blocks, [&](int64_t task) {
    const Panel panel = panels[task / blocks];
    const int64_t first = task % blocks * block, count = std::min(block, tiles.count - first);
    const Spectrum patches(Use::kSource, block, chunks.size), sums(Use::kSums, block, panel.width());
    Lookahead ahead;
    for (int64_t k = 0; k < chunks.Count(); ++k) {
      const int64_t part = task / blocks * chunks.Count() + k;
      if (!shares_filters) transform_filters(part);
      const Spectrum filters = filters_of(part);
      TransformTiles<FromPatch, kPatch>(tiles, first, count, in, pass.source, chunks[k], patches);
      ahead.Clear();
      if (!shares_filters && k + 1 < chunks.Count())
        ahead.Add(pass.WeightsOf(panel, chunks[k + 1].first, chunks[k + 1].count));
      for (int point = 0; point < kPoints; ++point) {
        AddProduct({rows.data(), count}, {kOneStep, 1}, {patches[point], filters[point], chunks[k].count},
                   Sums{sums[point], sums.width, sums.width, {}}.Continued(k > 0), ahead);
      }
    }
    WriteTiles(tiles, first, count, sums, out, panel, pass.addend, pass.result);
  });
}

// A task takes a panel of the filters, a chunk of the channels and a slice of the tiles.
void RunWinograd(const Context& context, const WeightGradient& gradient) {
  const Convolution& c = gradient.convolution;
  const Squares image = PatchesOfImage(c), grid = TilesOfGrid(c);
  const Tiles tiles(c.Batch(), grid.height, grid.width);
  const Panels panels = PanelsOf(c.Filters()), chunks = ChunksOf(c.Channels());
  const int64_t block = EvenShare(tiles.count, 48);
  const std::vector<Offset> rows = EvenOffsets(chunks.size, 1), steps = EvenOffsets(block, chunks.size);
  const auto sum_block = [&](int64_t part, int64_t begin, int64_t end, float* dw) {
    const Panel panel = panels[part / chunks.Count()], chunk = chunks[part % chunks.Count()];
    const Spectrum patches(Use::kSource, block, chunks.size), upstream(Use::kOperand, block, panel.width()),
        sums(Use::kSums, chunk.count, panel.width());
    Lookahead ahead;
    for (int64_t i = begin; i < end; ++i) {
      const int64_t first = i * block, count = std::min(block, tiles.count - first);
      TransformTiles<FromPatch, kPatch>(tiles, first, count, image, gradient.x, chunk, patches);
      TransformTiles<FromTile, kTile>(tiles, first, count, grid, gradient.dy, panel, upstream);
      for (int point = 0; point < kPoints; ++point) {
        AddProduct({rows.data(), chunk.count}, {steps.data(), count}, {patches[point], upstream[point]},
                   Sums{sums[point], sums.width, sums.width, {}}.Continued(i > begin), ahead);
      }
    }
    WriteFilters(sums, panel, chunk, c.Channels(), dw);
  };
  SumInSlices(context, panels.Count() * chunks.Count(), DivideUp(tiles.count, block), gradient.dw,
              c.WeightCount(), sum_block);
}

}  // namespace dragon::DRAGON_ISA
