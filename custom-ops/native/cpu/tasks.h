// Cuts work into tasks for the thread pool. The cuts depend only on the sizes, never on the number of
// threads, and sums are taken in task order: so results have the same bits on any number of threads.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <vector>

#include "ort/context.h"

namespace dragon {

// Elements in a task of a kernel that streams through memory: a few microseconds of work.
inline constexpr int64_t kTaskSize = 16384;

constexpr int64_t DivideUp(int64_t a, int64_t b) { return (a + b - 1) / b; }

constexpr int64_t RoundUp(int64_t a, int64_t multiple) { return DivideUp(a, multiple) * multiple; }

// Work is cut into about this many tasks, where finer cuts would repeat some of it.
inline constexpr int64_t kEnoughTasks = 16;

// The size of the fewest, most nearly equal parts of at most `most` that make up `size`.
constexpr int64_t EvenShare(int64_t size, int64_t most) { return DivideUp(size, DivideUp(size, most)); }

// How many items of `item_size` elements make a task.
constexpr int64_t ItemsPerTask(int64_t item_size) {
  return std::max<int64_t>(kTaskSize / std::max<int64_t>(item_size, 1), 1);
}

// Calls task(begin, end) on ranges of `step` that cover [0, size).
template <class Task>
void ForEachRange(const Context& context, int64_t size, int64_t step, const Task& task) {
  context.ParallelFor(DivideUp(size, step),
                      [&](int64_t i) { task(i * step, std::min(size, (i + 1) * step)); });
}

// The sum of what the tasks return.
template <class Task>
auto SumOverRanges(const Context& context, int64_t size, int64_t step, const Task& task) {
  using Sum = decltype(task(0, 0));
  std::vector<Sum> parts(DivideUp(size, step));
  ForEachRange(context, size, step,
               [&](int64_t begin, int64_t end) { parts[begin / step] = task(begin, end); });
  Sum total = 0;
  for (const Sum part : parts) total += part;
  return total;
}

// An array that, unlike a vector, is not filled first.
template <class T>
std::unique_ptr<T[]> Scratch(int64_t size) {
  return std::unique_ptr<T[]>(new T[size]);
}

}  // namespace dragon
