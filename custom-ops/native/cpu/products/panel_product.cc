#include "cpu/products/panel_product.h"

#include "cpu/simd/bfloat16.h"

namespace dragon::DRAGON_ISA {
namespace {

// The sums of the first kRows rows stay in registers through all the steps.
template <int kRows, int kVectors, bool kPaired>
[[gnu::noinline]] void AddTile(Offsets rows, Offsets steps, const Factors& factors, int64_t width,
                               const Sums& sums, Lookahead& ahead) {
  constexpr int kWidth = kVectors * kLanes;
  const bool has_addend = sums.start.stride != 0 && sums.start.data != sums.data;
  const float* starts[kRows];
  Floats tile[kRows][kVectors];
#pragma GCC unroll 8
  for (int i = 0; i < kRows; ++i) {
    const Offset row = rows.first[std::min<int64_t>(i, rows.count - 1)];
    starts[i] = factors.source + row.source;
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) {
      tile[i][v] = Floats{};
      Prefetch(sums.data, row.index * sums.stride + v * kLanes);
      if (has_addend) Prefetch(sums.start.data, row.index * sums.start.stride + v * kLanes);
    }
  }

  const int64_t panel_step = factors.taps * width;
  const float **next = ahead.next, **const last = ahead.end;
  for (const Offset& step : steps) {
    const float* across = factors.panel + step.index * width;
    int64_t k = step.source;
    const int64_t end = k + factors.depth;
    do {
      if (next != last) __builtin_prefetch(*next++, 0, 2);
      Floats columns[kVectors];
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v) columns[v] = Load(across + v * kLanes).raw;
#pragma GCC unroll 8
      for (int i = 0; i < kRows; ++i) {
        const Floats element = Vec(starts[i][k]).raw;
#pragma GCC unroll 4
        for (int v = 0; v < kVectors; ++v)
          tile[i][v] =
              kPaired ? AddPairProducts(tile[i][v], element, columns[v]) : tile[i][v] + element * columns[v];
      }
      across += panel_step;
    } while (++k != end);
  }
  ahead.next = next;

  const Sums to = sums;
  const auto finish = [&](auto last) __attribute__((always_inline)) {
#pragma GCC unroll 8
    for (int i = 0; i < kRows; ++i) {
      if (i >= rows.count) break;
      float* out = to.data + rows.first[i].index * to.stride;
      const float* start = to.start.At(rows.first[i].index, 0).data;
      const auto put = [&](int v, auto lanes) __attribute__((always_inline)) {
        Store(out + v * kLanes, start ? Load(start + v * kLanes, lanes) + tile[i][v] : Vec(tile[i][v]),
              lanes);
      };
#pragma GCC unroll 4
      for (int v = 0; v < kVectors - 1; ++v) put(v, AllLanes{});
      put(kVectors - 1, last);
    }
  };
  to.columns == kWidth ? finish(AllLanes{}) : finish(FirstLanes{static_cast<int>(to.columns % kLanes)});
}

template <bool kPaired, int kVectors = kMostVectors>
void AddTiles(Offsets rows, Offsets steps, const Factors& factors, int64_t width, const Sums& sums,
              Lookahead& ahead) {
  if constexpr (kVectors > 1) {
    if (sums.columns <= (kVectors - 1) * kLanes)
      return AddTiles<kPaired, kVectors - 1>(rows, steps, factors, width, sums, ahead);
  }
  constexpr int kRows = kVectors == kMostVectors ? 6 : 8;
  while (rows.count > 0) {
    // Short tiles finish what full ones would leave mostly empty.
    const bool is_short = rows.count <= 4 || (kRows == 6 && rows.count > 6 && rows.count <= 8);
    is_short ? AddTile<4, kVectors, kPaired>(rows, steps, factors, width, sums, ahead)
             : AddTile<kRows, kVectors, kPaired>(rows, steps, factors, width, sums, ahead);
    const int64_t done = std::min<int64_t>(is_short ? 4 : kRows, rows.count);
    rows = {rows.first + done, rows.count - done};
  }
}

}  // namespace

void AddProduct(Offsets rows, Offsets steps, const Factors& factors, const Sums& sums, Lookahead& ahead) {
  constexpr int64_t kMostColumns = kMostVectors * kLanes;
  const int64_t width = RoundUp(sums.columns, kLanes);
  for (int64_t column = 0; column < sums.columns; column += kMostColumns) {
    Factors own = factors;
    own.panel += column;
    const Sums part{sums.data + column, sums.stride, std::min(kMostColumns, sums.columns - column),
                    sums.start.At(0, column)};
    (factors.paired ? AddTiles<kHasPairs> : AddTiles<false>)(rows, steps, own, width, part, ahead);
  }
}

}  // namespace dragon::DRAGON_ISA
