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

}  // namespace dragon::DRAGON_ISA
