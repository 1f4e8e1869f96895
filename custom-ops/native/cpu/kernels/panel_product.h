// The one matrix product behind a convolution and both of its gradients:
//
//   sums[row.index][k] += source[row.source + step.source] * panel[step.index][k]    for all rows and steps
//
// Vectors run along k, over a few dozen channels. The source is read one element at a time, so any stride or
// dilation costs the same.
#pragma once

#include <algorithm>

#include "cpu/simd/memory.h"
#include "cpu/sweep.h"
#include "cpu/tasks.h"

namespace dragon::DRAGON_ISA {

#if defined(__AVX512F__) || defined(__aarch64__)
inline constexpr int kMostVectors = 4;
#else
inline constexpr int kMostVectors = 2;
#endif

// The channels of a full panel.
inline constexpr int64_t kPanelChannels = kMostVectors * kLanes;

// The length of the rows of a panel of that many channels, and of its sums.
constexpr int64_t PanelWidth(int64_t channels) { return DivideUp(channels, kLanes) * kLanes; }

struct Links {
  const Link* first;
  int64_t count;
};

// Those whose index is below `limit`.
inline Links LinksBelow(const std::vector<Link>& links, int64_t limit) {
  const auto end = std::partition_point(links.begin(), links.end(),
                                        [limit](const Link& link) { return link.index < limit; });
  return {links.data(), end - links.begin()};
}

// The sums of the first kRows rows stay in registers through all the steps.
template <int kRows, int kVectors>
[[gnu::noinline]] void AddTile(Links rows, Links steps, const float* source, const float* panel,
                               float* sums) {
  constexpr int kWidth = kVectors * kLanes;
  const float* starts[kRows];
  Floats tile[kRows][kVectors];
#pragma GCC unroll 8
  for (int i = 0; i < kRows; ++i) {
    starts[i] = source + rows.first[std::min<int64_t>(i, rows.count - 1)].source;
#pragma GCC unroll 4
    for (int k = 0; k < kVectors; ++k) tile[i][k] = Floats{};
  }
  for (const Link* step = steps.first; step != steps.first + steps.count; ++step) {
    const float* factors = panel + step->index * kWidth;
#pragma GCC unroll 8
    for (int i = 0; i < kRows; ++i) {
      const Vec element = starts[i][step->source];
#pragma GCC unroll 4
      for (int k = 0; k < kVectors; ++k) tile[i][k] += element.raw * Load(factors + k * kLanes).raw;
    }
  }
#pragma GCC unroll 8
  for (int i = 0; i < kRows; ++i) {
    if (i >= rows.count) break;
    float* out = sums + rows.first[i].index * kWidth;
#pragma GCC unroll 4
    for (int k = 0; k < kVectors; ++k) Store(out + k * kLanes, Load(out + k * kLanes) + tile[i][k]);
  }
}

template <int kVectors = kMostVectors>
void AddProduct(int64_t width, Links rows, Links steps, const float* source, const float* panel,
                float* sums) {
  if constexpr (kVectors > 1) {
    if (width < kVectors * kLanes) return AddProduct<kVectors - 1>(width, rows, steps, source, panel, sums);
  }
  if (steps.count == 0) return;
  constexpr int kRows = kVectors == kMostVectors ? 6 : 8;
  // A block of the panel stays in the first-level cache. Summing by blocks also keeps long sums accurate.
  constexpr int64_t kBlockFloats = 6144;
  const int64_t block = EvenShare(steps.count, kBlockFloats / width);
  for (int64_t step = 0; step < steps.count; step += block) {
    const Links some_steps{steps.first + step, std::min(block, steps.count - step)};
    for (int64_t row = 0; row < rows.count; row += kRows) {
      AddTile<kRows, kVectors>({rows.first + row, rows.count - row}, some_steps, source, panel, sums);
    }
  }
}

}  // namespace dragon::DRAGON_ISA
