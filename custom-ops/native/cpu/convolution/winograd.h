// The transforms of Winograd's F(4 x 4, 3 x 3): a tile of 4 x 4 results takes 36 products in place of 144.
// Patch and filter are read as polynomials, and multiplied at the points 0, ±3/4, ±3/2 and infinity. Those
// lose fewer digits than the usual ±1 and ±2, and are as exact in binary.
#pragma once

#include <array>

#include "cpu/simd/memory.h"

namespace dragon::DRAGON_ISA::winograd {

inline constexpr int kTile = 4, kPatch = 6, kPoints = kPatch * kPatch;
inline constexpr float kA = 0.75f, kB = 1.5f, kA2 = kA * kA, kB2 = kB * kB;
// For each point, 1 over the product of its distances from the other finite ones.
inline constexpr float kAtZero = 1 / (kA2 * kB2), kAtA = 1 / (2 * kA2 * (kA2 - kB2)),
                       kAtB = 1 / (2 * kB2 * (kB2 - kA2));

template <size_t kSize>
using Line = std::array<Vec, kSize>;

struct FromPatch {
  DRAGON_INLINE Line<6> operator()(const Line<6>& d) const {
    const Vec even_a = d[4] - kB2 * d[2], odd_a = d[3] - kB2 * d[1];
    const Vec even_b = d[4] - kA2 * d[2], odd_b = d[3] - kA2 * d[1];
    return {kA2 * kB2 * d[0] + (d[4] - (kA2 + kB2) * d[2]),
            even_a + kA * odd_a,
            even_a - kA * odd_a,
            even_b + kB * odd_b,
            even_b - kB * odd_b,
            kA2 * kB2 * d[1] + (d[5] - (kA2 + kB2) * d[3])};
  }
};

struct FromFilter {
  DRAGON_INLINE Line<6> operator()(const Line<3>& w) const {
    const Vec even_a = kAtA * w[0] + kAtA * kA2 * w[2], even_b = kAtB * w[0] + kAtB * kB2 * w[2];
    return {kAtZero * w[0],
            even_a + kAtA * kA * w[1],
            even_a - kAtA * kA * w[1],
            even_b + kAtB * kB * w[1],
            even_b - kAtB * kB * w[1],
            w[2]};
  }
};

struct ToTile {
  DRAGON_INLINE Line<4> operator()(const Line<6>& m) const {
    const Vec even_a = m[1] + m[2], odd_a = m[1] - m[2], even_b = m[3] + m[4], odd_b = m[3] - m[4];
    return {m[0] + even_a + even_b, kA * odd_a + kB * odd_b, kA2 * even_a + kB2 * even_b,
            kA * kA2 * odd_a + (kB * kB2 * odd_b + m[5])};
  }
};

// The transpose of ToTile.
struct FromTile {
  DRAGON_INLINE Line<6> operator()(const Line<4>& y) const {
    const Vec even_a = y[0] + kA2 * y[2], odd_a = y[1] + kA2 * y[3];
    const Vec even_b = y[0] + kB2 * y[2], odd_b = y[1] + kB2 * y[3];
    return {y[0], even_a + kA * odd_a, even_a - kA * odd_a, even_b + kB * odd_b, even_b - kB * odd_b, y[3]};
  }
};

// The transpose of FromFilter.
struct ToFilter {
  DRAGON_INLINE Line<3> operator()(const Line<6>& m) const {
    const Vec even_a = m[1] + m[2], even_b = m[3] + m[4];
    return {kAtZero * m[0] + kAtA * even_a + kAtB * even_b,
            kAtA * kA * (m[1] - m[2]) + kAtB * kB * (m[3] - m[4]),
            kAtA * kA2 * even_a + (kAtB * kB2 * even_b + m[5])};
  }
};

// Applies a transform down the columns of a square of side kSide, then along its rows. read(row, column)
// gives an element, and write(row, column, value) takes one.
template <class Transform, int kSide, class Read, class Write>
[[gnu::flatten]] DRAGON_INLINE void TransformSquare(const Read& read, const Write& write) {
  using Result = decltype(Transform{}(Line<kSide>{}));
  constexpr int kResultSide = std::tuple_size_v<Result>;
  Result columns[kSide];
#pragma GCC unroll 6
  for (int x = 0; x < kSide; ++x) {
    Line<kSide> column;
#pragma GCC unroll 6
    for (int y = 0; y < kSide; ++y) column[y] = read(y, x);
    columns[x] = Transform{}(column);
  }
#pragma GCC unroll 6
  for (int y = 0; y < kResultSide; ++y) {
    Line<kSide> row;
#pragma GCC unroll 6
    for (int x = 0; x < kSide; ++x) row[x] = columns[x][y];
    const Result result = Transform{}(row);
#pragma GCC unroll 6
    for (int x = 0; x < kResultSide; ++x) write(y, x, result[x]);
  }
}

}  // namespace dragon::DRAGON_ISA::winograd
