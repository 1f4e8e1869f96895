// Passes over a matrix with coefficients for each column: a tensor with its channels last.
// A Map<T> is a struct of nothing but T fields, the coefficients of one column.
#pragma once

#include "cpu/normalization/sums.h"
#include "cpu/tasks.h"

namespace dragon::DRAGON_ISA {

// Each sample is a matrix with columns of its own.
struct Columns {
  int64_t samples, rows, columns;

  int64_t Count() const { return samples * columns; }
};

template <class Field, class Struct>
DRAGON_INLINE Field* Fields(Struct& map) {
  return reinterpret_cast<Field*>(&map);
}

// The maps of all columns, as vectors.
template <template <class> class Map>
class MapTable {
 public:
  MapTable(const Columns& shape, const std::vector<Map<float>>& maps)
      : vectors_(DivideUp(shape.columns, kLanes)), table_(shape.samples * vectors_) {
    for (int64_t sample = 0; sample < shape.samples; ++sample) {
      for (int64_t column = 0; column < shape.columns; ++column) {
        Vec* fields = Fields<Vec>(table_[sample * vectors_ + column / kLanes]);
        for (size_t k = 0; k < sizeof(Map<float>) / sizeof(float); ++k)
          fields[k].raw[column % kLanes] = Fields<const float>(maps[sample * shape.columns + column])[k];
      }
    }
  }

  // `column` is the first of a vector.
  DRAGON_INLINE const Map<Vec>& At(int64_t sample, uint64_t column) const {
    return table_[sample * vectors_ + column / kLanes];
  }

 private:
  const int64_t vectors_;
  std::vector<Map<Vec>> table_;
};

// A task takes a band of the rows of one sample, and a strip of its columns.
class ColumnTiles {
 public:
  static constexpr int64_t kMostColumns = 1024;

  explicit ColumnTiles(const Columns& shape)
      : shape_(shape),
        strip_(RoundUp(EvenShare(std::max<int64_t>(shape.columns, 1), kMostColumns), kLanes)),
        band_(
            std::min(std::max({shape.samples * shape.rows / kEnoughTasks, ItemsPerTask(strip_), kLeastRows}),
                     kMostRows)) {}

  struct Tile {
    int64_t sample, band, first_column;
    Runs runs;
  };

  int64_t Bands() const { return DivideUp(shape_.rows, band_); }
  int64_t Count() const { return shape_.samples * Bands() * DivideUp(shape_.columns, strip_); }

  Tile operator[](int64_t index) const {
    const int64_t strips = DivideUp(shape_.columns, strip_), column = index % strips * strip_;
    const int64_t sample = index / strips / Bands(), band = index / strips % Bands(), row = band * band_;
    return {sample,
            band,
            column,
            {(sample * shape_.rows + row) * shape_.columns + column,
             std::min(strip_, shape_.columns - column), shape_.columns, std::min(band_, shape_.rows - row)}};
  }

  // Calls visit(index, number within the row, lanes) for each vector. It goes strictly in order, which the
  // processor's own prefetcher follows best. Only a visit with much arithmetic gains from prefetching.
  template <class Visit>
  [[gnu::flatten]] static DRAGON_INLINE void ForEachVectorOf(const Runs runs, const Visit& visit) {
    for (int64_t row = 0, start = runs.start; row < runs.count; ++row, start += runs.stride)
      ForEachVector(runs.length,
                    [&](uint64_t column, auto lanes) { visit(start + column, column / kLanes, lanes); });
  }

 private:
  // A band is summed in float32.
  static constexpr int64_t kLeastRows = 32, kMostRows = 512;

  const Columns shape_;
  const int64_t strip_, band_;
};

// For each column, the sums of terms(map, index, lanes).
template <template <class> class Map, class Terms>
std::vector<SumPair> SumColumns(const Context& context, const Columns& shape,
                                const std::vector<Map<float>>& maps, const Terms& given) {
  const MapTable<Map> table(shape, maps);
  const ColumnTiles tiles(shape);
  const int64_t vectors = DivideUp(shape.columns, kLanes);
  const auto parts = Scratch<VecPair>(shape.samples * tiles.Bands() * vectors);
  context.ParallelFor(tiles.Count(), [&](int64_t task) {
    const Terms terms = given;
    const ColumnTiles::Tile tile = tiles[task];
    const Map<Vec>* own = &table.At(tile.sample, tile.first_column);
    VecPair sums[ColumnTiles::kMostColumns / kLanes];
    ColumnTiles::ForEachVectorOf(
        tile.runs, [&](int64_t i, int64_t k, auto lanes) { sums[k] += terms(own[k], i, lanes); });
    std::copy_n(sums, DivideUp(tile.runs.length, kLanes),
                &parts[(tile.sample * tiles.Bands() + tile.band) * vectors + tile.first_column / kLanes]);
  });

  std::vector<SumPair> totals(shape.Count());
  for (int64_t sample = 0; sample < shape.samples; ++sample) {
    for (int64_t column = 0; column < shape.columns; column += kLanes) {
      double first[kLanes] = {}, second[kLanes] = {};
      for (int64_t band = 0; band < tiles.Bands(); ++band) {
        const VecPair& part = parts[(sample * tiles.Bands() + band) * vectors + column / kLanes];
        for (int lane = 0; lane < kLanes; ++lane) {
          first[lane] += part.first.raw[lane];
          second[lane] += part.second.raw[lane];
        }
      }
      for (int lane = 0; lane < std::min<int64_t>(kLanes, shape.columns - column); ++lane)
        totals[sample * shape.columns + column + lane] = {first[lane], second[lane]};
    }
  }
  return totals;
}

// Calls apply(map, index, lanes, writer) for every vector.
template <template <class> class Map, class Apply>
void MapColumns(const Context& context, const Columns& shape, const std::vector<Map<float>>& maps,
                const Apply& given) {
  const MapTable<Map> table(shape, maps);
  const ColumnTiles tiles(shape);
  context.ParallelFor(tiles.Count(), [&](int64_t task) {
    const Apply apply = given;
    // From the end, which the sums have left in the cache.
    const ColumnTiles::Tile tile = tiles[tiles.Count() - 1 - task];
    const Map<Vec>* own = &table.At(tile.sample, tile.first_column);
    const Writer writer(shape.rows * shape.Count(), shape.columns);
    ColumnTiles::ForEachVectorOf(tile.runs,
                                 [&](int64_t i, int64_t k, auto lanes) { apply(own[k], i, lanes, writer); });
  });
}

}  // namespace dragon::DRAGON_ISA
