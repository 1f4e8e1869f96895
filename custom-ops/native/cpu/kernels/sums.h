// Two sums at once, over a piece of a tensor that is small enough to sum in float32.
#pragma once

#include "cpu/simd/memory.h"

namespace dragon::DRAGON_ISA {

// `count` runs of `length` elements, `stride` apart.
struct Runs {
  int64_t start, length, stride, count;
};

struct VecPair {
  Vec first = 0.0f, second = 0.0f;

  DRAGON_INLINE void operator+=(const VecPair& other) {
    first += other.first;
    second += other.second;
  }
};

struct SumPair {
  double first, second;
};

// The sums of terms(index, lanes) over all elements of the runs. Terms must be 0 in the lanes that a tail
// lacks.
template <class Terms>
[[gnu::flatten]] DRAGON_INLINE SumPair SumRuns(const Runs& runs, const Terms& terms) {
  // Separate sums hide the latency of addition.
  VecPair a, b, c, d;
  for (int64_t run = 0; run < runs.count; ++run) {
    int64_t i = runs.start + run * runs.stride;
    const int64_t end = i + runs.length;
    for (; i + 4 * kLanes <= end; i += 4 * kLanes) {
      a += terms(i, AllLanes{});
      b += terms(i + kLanes, AllLanes{});
      c += terms(i + 2 * kLanes, AllLanes{});
      d += terms(i + 3 * kLanes, AllLanes{});
    }
    ForEachVector(end - i, [&](int64_t offset, auto lanes) { a += terms(i + offset, lanes); });
  }
  return {SumOfLanes((a.first + b.first) + (c.first + d.first)),
          SumOfLanes((a.second + b.second) + (c.second + d.second))};
}

inline constexpr int64_t kMostColumns = 512;

// The sums of terms(index, column, lanes) down each column of runs that are at most kMostColumns long.
class ColumnSums {
 public:
  template <class Terms>
  DRAGON_INLINE ColumnSums(const Runs& runs, const Terms& terms) {
    ForEachVector(runs.length, [&](int64_t column, auto) {
      Store(first_ + column, 0.0f);
      Store(second_ + column, 0.0f);
    });
    int64_t run = 0;
    for (; run + 4 <= runs.count; run += 4) AddRuns<4>(runs, run, terms);
    for (; run < runs.count; ++run) AddRuns<1>(runs, run, terms);
  }

  DRAGON_INLINE SumPair operator[](int64_t column) const { return {first_[column], second_[column]}; }

 private:
  // Several runs at once share each update of the sums in memory.
  template <int kCount, class Terms>
  DRAGON_INLINE void AddRuns(const Runs runs, int64_t run, const Terms& terms) {
    const int64_t start = runs.start + run * runs.stride;
    ForEachVector(runs.length, [&](int64_t column, auto lanes) {
      VecPair sums = terms(start + column, column, lanes);
      for (int k = 1; k < kCount; ++k) sums += terms(start + k * runs.stride + column, column, lanes);
      Store(first_ + column, Load(first_ + column) + sums.first);
      Store(second_ + column, Load(second_ + column) + sums.second);
    });
  }

  alignas(Vec) float first_[kMostColumns], second_[kMostColumns];
};

}  // namespace dragon::DRAGON_ISA
