// A long sum with few results is cut into slices, so that there are tasks enough.
#pragma once

#include "cpu/simd/memory.h"
#include "cpu/tasks.h"
#include "cpu/workspace.h"

namespace dragon::DRAGON_ISA {

// How many slices to make of `items` terms, where there are `blocks` tasks without slicing.
constexpr int64_t SliceCount(int64_t blocks, int64_t items) {
  return std::max<int64_t>(std::min(DivideUp(kEnoughTasks, blocks), items), 1);
}

// Calls task(block, begin, end, part) for each block of the `size` results and each slice of the terms.
// `part` is laid out like `result`, which gets the sum of all parts, in order.
template <class Task>
void SumInSlices(const Context& context, int64_t blocks, int64_t items, float* result, int64_t size,
                 const Task& task) {
  const int64_t slices = SliceCount(blocks, items);
  float* others = Workspace(Use::kShared, (slices - 1) * size);
  context.ParallelFor(slices * blocks, [&](int64_t index) {
    const int64_t slice = index / blocks;
    task(index % blocks, slice * items / slices, (slice + 1) * items / slices,
         slice == 0 ? result : others + (slice - 1) * size);
  });
  if (slices == 1) return;
  ForEachRange(context, size, RoundUp(ItemsPerTask(slices), kLineFloats), [&](int64_t begin, int64_t end) {
    ForEachVector(end - begin, [=](int64_t i, auto lanes) {
      Vec sum = Load(result + begin + i, lanes);
      for (int64_t slice = 1; slice < slices; ++slice)
        sum += Load(others + (slice - 1) * size + begin + i, lanes);
      Store(result + begin + i, sum, lanes);
    });
  });
}

}  // namespace dragon::DRAGON_ISA
