// The one inner loop behind matrix products, convolutions and their gradients. For all rows, steps and k:
//
//   sums[row.index][column] += source[row.source + step.source + k] * panel[step.index + k * taps][column]
//
// Vectors run along the columns of a panel, a few dozen at most. The source is read one element at a time.
#pragma once

#include <algorithm>

#include "cpu/simd/memory.h"
#include "cpu/tasks.h"
#include "cpu/windows/indirection.h"

namespace dragon::DRAGON_ISA {

#if defined(__AVX512F__) || defined(__aarch64__)
inline constexpr int kMostVectors = 4;
#else
inline constexpr int kMostVectors = 2;
#endif

// A number of rows that every shape of register tile divides.
inline constexpr int64_t kRowMultiple = 24;

// Columns [first, first + count) of a matrix, which lie in one group.
struct Panel {
  int64_t group, first, count;

  // The length of a packed row.
  int64_t width() const { return RoundUp(count, kLanes); }
};

// The columns of each group, cut into runs of `size`.
struct Panels {
  Panels(int64_t groups, int64_t group_size, int64_t size)
      : groups(groups), group_size(group_size), size(size) {}
  // As wide as the registers allow, and nearly equal.
  Panels(int64_t groups, int64_t group_size)
      : Panels(groups, group_size, EvenShare(DivideUp(group_size, kLanes), kMostVectors) * kLanes) {}

  int64_t PerGroup() const { return DivideUp(group_size, size); }
  int64_t Count() const { return groups * PerGroup(); }

  Panel operator[](int64_t index) const {
    const int64_t group = index / PerGroup(), offset = index % PerGroup() * size;
    return {group, group * group_size + offset, std::min(size, group_size - offset)};
  }

  int64_t groups, group_size, size;
};

// What sums start from: nothing, a matrix, or with a stride of 0 one row for all.
struct Addend {
  const float* data = nullptr;
  int64_t stride = 0;

  Addend At(int64_t row, int64_t column) const {
    return {data ? data + row * stride + column : data, stride};
  }
};

struct Sums {
  float* data;
  int64_t stride, columns;
  Addend start;

  // For the later parts of a long sum.
  Sums Continued(bool is_later = true) const {
    return {data, stride, columns, is_later ? Addend{data, stride} : start};
  }
};

// Rows of a matrix in memory.
struct Area {
  const float* data;
  int64_t rows, columns, stride;
};

// The cache lines that are needed next. Each step of a product fetches one, so that waiting overlaps with
// work.
class Lookahead {
 public:
  void Clear() { next = end = lines_; }

  void Add(Area area) {
    if (!area.data) return;
    if (area.columns == area.stride) area = {area.data, 1, area.rows * area.columns, 0};
    const int64_t count = std::min(DivideUp(area.columns, kLineFloats), kMostLines / 2);
    for (int64_t row = 0; row < area.rows && end + count <= lines_ + kMostLines; ++row, end += count) {
      const float** lines = end;
      for (int64_t i = 0; i < count; ++i) lines[i] = area.data + row * area.stride + i * kLineFloats;
    }
  }

  const float **next = lines_, **end = lines_;

 private:
  static constexpr int64_t kMostLines = 8192;

  const float* lines_[kMostLines];
};

struct Factors {
  const float *source, *panel;
  // The range of k, and the rows of the panel from one k to the next.
  int64_t depth = 1, taps = 1;
  // Each element of both is a pair of bfloat16.
  bool paired = false;
};

void AddProduct(Offsets rows, Offsets steps, const Factors& factors, const Sums& sums, Lookahead& ahead);

// For a product with a single step.
inline constexpr Offset kOneStep[] = {{0, 0}};

}  // namespace dragon::DRAGON_ISA
