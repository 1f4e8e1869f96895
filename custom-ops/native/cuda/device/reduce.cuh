// Warp and block reductions. Their trees are fixed, so a result has the same bits in every run.
#pragma once

#include <cstring>

#include "cuda/device/packs.cuh"

namespace dragon::cuda {

inline constexpr int kWarpsInBlock = kBlockSize / kWarpSize;

struct Plus {
  template <class T>
  DRAGON_DEVICE T operator()(T a, T b) const {
    return a + b;
  }
};

// The least power of two that reaches `count`, but no more than a warp.
inline int LanesFor(int64_t count) {
  int lanes = 1;
  while (lanes < count && lanes < kWarpSize) lanes *= 2;
  return lanes;
}

template <class T>
DRAGON_DEVICE T ShuffleXor(T value, int lane_mask) {
  static_assert(sizeof(T) % sizeof(unsigned) == 0);
  unsigned words[sizeof(T) / sizeof(unsigned)];
  memcpy(words, &value, sizeof(T));
#pragma unroll
  for (unsigned& word : words) word = __shfl_xor_sync(~0u, word, lane_mask);
  memcpy(&value, words, sizeof(T));
  return value;
}

// Combines the lanes that lie a multiple of `stride` apart within each run of `lanes`, and gives each of them
// the result. Both are powers of two. The whole warp must call it.
template <class T, class Combine>
DRAGON_DEVICE T ReduceInWarp(T value, Combine combine, int lanes = kWarpSize, int stride = 1) {
  for (int mask = stride; mask < lanes; mask *= 2) value = combine(value, ShuffleXor(value, mask));
  return value;
}

// Combines the threads that lie a multiple of `stride` apart, which is a power of two up to a warp. The first
// `stride` threads get the results. The whole block must call it, and only once in a kernel.
template <class T, class Combine>
DRAGON_DEVICE T ReduceInBlock(T value, Combine combine, unsigned stride = 1) {
  __shared__ T of_warp[kWarpsInBlock][kWarpSize];
  const unsigned warp = threadIdx.x / kWarpSize, lane = threadIdx.x % kWarpSize;
  value = ReduceInWarp(value, combine, kWarpSize, stride);
  if (lane < stride) of_warp[warp][lane] = value;
  __syncthreads();
  if (threadIdx.x >= stride) return value;
  for (int other = 1; other < kWarpsInBlock; ++other) value = combine(value, of_warp[other][lane]);
  return value;
}

// Adds every thread's `count` to a Stream::Counter.
DRAGON_DEVICE void CountInGrid(unsigned long long count, unsigned long long* counter) {
  count = ReduceInBlock(count, Plus());
  if (threadIdx.x == 0) atomicAdd(counter, count);
}

}  // namespace dragon::cuda
