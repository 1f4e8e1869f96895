// The softmax of one contiguous row of logits.
#pragma once

#include "cpu/simd/math.h"
#include "cpu/simd/memory.h"

namespace dragon::DRAGON_ISA {

DRAGON_INLINE float MaxOfRow(const float* row, int64_t size) {
  Vec largest = -INFINITY;
  ForEachVector(size, [&](int64_t i, auto lanes) {
    largest = Max(largest, Within(lanes, Load(row + i, lanes), -INFINITY));
  });
  return MaxOfLanes(largest);
}

// Returns the sum of exp(row - largest), and leaves those values in `exponentials` unless it is null.
DRAGON_INLINE float SumOfExponentials(const float* row, int64_t size, float largest, float* exponentials) {
  Vec sum = 0.0f;
  ForEachVector(size, [&](int64_t i, auto lanes) {
    const Vec exponential = Within(lanes, Exp(Load(row + i, lanes) - largest));
    sum += exponential;
    if (exponentials) Store(exponentials + i, exponential, lanes);
  });
  return SumOfLanes(sum);
}

}  // namespace dragon::DRAGON_ISA
