// Transposes a matrix, a square of vectors at a time.
#pragma once

#include <utility>

#include "cpu/simd/memory.h"

namespace dragon::DRAGON_ISA {

// The lanes of `b` count on from those of `a`.
template <int... kPicks>
DRAGON_INLINE Floats Shuffle(Floats a, Floats b) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, kPicks...);
#else
  return __builtin_shuffle(a, b, Ints{kPicks...});
#endif
}

// Exchanges the off-diagonal blocks of side kSide, then those within each block, and so on.
template <int kSide, int... kLane>
DRAGON_INLINE void TransposeSquare(Floats* rows, std::integer_sequence<int, kLane...> lanes) {
#pragma GCC unroll 16
  for (int i = 0; i < kLanes; ++i) {
    if (i & kSide) continue;
    const Floats upper = rows[i], lower = rows[i + kSide];
    rows[i] = Shuffle<(kLane & kSide ? kLanes + kLane - kSide : kLane)...>(upper, lower);
    rows[i + kSide] = Shuffle<(kLane & kSide ? kLanes + kLane : kLane + kSide)...>(upper, lower);
  }
  if constexpr (kSide > 1) TransposeSquare<kSide / 2>(rows, lanes);
}

DRAGON_INLINE int CountOf(AllLanes) { return kLanes; }
DRAGON_INLINE int CountOf(FirstLanes lanes) { return lanes.count; }

// A processor follows only so many streams by itself, and a square reads or writes one for each lane.
DRAGON_INLINE void FetchAlongRow(const float* at, int64_t stride) {
  constexpr int64_t kDistance = 4 * kLineFloats;
  if (stride > kDistance) Prefetch(at, kDistance);
}

// `from` has `rows` rows of `columns` elements. The strides are the distances between rows.
[[gnu::noinline, gnu::flatten]] inline void Transpose(int64_t rows, int64_t columns, const float* from,
                                                      int64_t from_stride, float* to, int64_t to_stride) {
  ForEachVector(rows, [=](int64_t row, auto down) {
    ForEachVector(columns, [=](int64_t column, auto across) {
      Floats square[kLanes];
      const float* in = from + row * from_stride + column;
#pragma GCC unroll 16
      for (int i = 0; i < kLanes; ++i) {
        FetchAlongRow(in + i * from_stride, from_stride);
        square[i] = i < CountOf(down) ? Load(in + i * from_stride, across).raw : Floats{};
      }
      TransposeSquare<kLanes / 2>(square, std::make_integer_sequence<int, kLanes>{});
      float* out = to + column * to_stride + row;
#pragma GCC unroll 16
      for (int i = 0; i < kLanes; ++i) {
        FetchAlongRow(out + i * to_stride, to_stride);
        if (i < CountOf(across)) Store(out + i * to_stride, square[i], down);
      }
    });
  });
}

}  // namespace dragon::DRAGON_ISA
