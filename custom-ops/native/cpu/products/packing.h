// Copies that put the operands of a product in the order in which it reads them.
#pragma once

#include "cpu/products/panel_product.h"
#include "cpu/simd/bfloat16.h"
#include "cpu/simd/transpose.h"

namespace dragon::DRAGON_ISA {

// A length of rows that spreads them over the cache's sets: an odd number of lines.
constexpr int64_t OddLines(int64_t floats) { return (DivideUp(floats, kLineFloats) | 1) * kLineFloats; }

// The rows of `to` are whole vectors, and get zeros past their columns. So do those below.
inline void CopyRows(const Area& area, float* to, int64_t to_stride) {
  const auto [data, rows, columns, stride] = area;
  for (int64_t row = 0; row < rows; ++row, to += to_stride) {
    const float* from = data + row * stride;
    ForEachVector(columns, [=](int64_t i, auto lanes) { Store(to + i, Load(from + i, lanes)); });
  }
}

// Pairs each even row with the next, or with zeros. It can work in place.
inline void PairRows(const Area& area, float* to, int64_t to_stride) {
  const auto [data, rows, columns, stride] = area;
  for (int64_t row = 0; row < rows; row += 2, to += to_stride) {
    const float *first = data + row * stride, *second = row + 1 < rows ? first + stride : nullptr;
    ForEachVector(columns, [=](int64_t i, auto lanes) {
      Store(to + i, PairLanes(Load(first + i, lanes), second ? Load(second + i, lanes) : Vec(0.0f)));
    });
  }
}

// Pairs each even element with the next.
DRAGON_INLINE void PairAlong(int64_t count, const float* from, float* to) {
  int64_t i = 0;
  for (; i + 2 * kLanes <= count; i += 2 * kLanes)
    Store(to + i / 2, PairNeighbours(Load(from + i), Load(from + i + kLanes)));
  if (i == count) return;
  const int rest = count - i;
  Store(to + i / 2, PairNeighbours(Load(from + i, FirstLanes{std::min(rest, kLanes)}),
                                   Load(from + i + kLanes, FirstLanes{std::max(rest - kLanes, 0)})));
}

inline void PairColumns(const Area& area, float* to, int64_t to_stride) {
  for (int64_t row = 0; row < area.rows; ++row)
    PairAlong(area.columns, area.data + row * area.stride, to + row * to_stride);
}

// Rows that a transposing copy is about to fill but for their last lanes, where stale subnormals would be
// slow.
inline void ClearTails(int64_t rows, const Panel& panel, float* to) {
  if (panel.count == panel.width()) return;
  for (int64_t row = 1; row <= rows; ++row) Store(to + row * panel.width() - kLanes, 0.0f);
}

// The panel of a matrix that is stored transposed: `from` has a row for each of the panel's columns.
inline void PackTransposed(const Panel& panel, int64_t depth, const float* from, int64_t stride, float* to) {
  ClearTails(depth, panel, to);
  Transpose(panel.count, depth, from, stride, to, panel.width());
}

}  // namespace dragon::DRAGON_ISA
