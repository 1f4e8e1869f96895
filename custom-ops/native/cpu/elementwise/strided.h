// A tensor as it looks when broadcast or transposed, read in runs along its last axis.
#pragma once

#include <algorithm>

#include "cpu/simd/memory.h"
#include "ort/tensor.h"

namespace dragon::DRAGON_ISA {

struct StridedAxis {
  int64_t size, stride;
};

class Strided {
 public:
  // Neighbouring axes that are stored as one are merged, and there is always at least one.
  Strided(const float* data, const Dims& dims, const Dims& strides) : data(data) {
    for (size_t i = 0; i < dims.size(); ++i) {
      if (dims[i] == 1) continue;
      if (!axes.empty() && axes.back().stride == dims[i] * strides[i]) {
        axes.back() = {axes.back().size * dims[i], strides[i]};
      } else {
        axes.push_back({dims[i], strides[i]});
      }
    }
    if (axes.empty()) axes.push_back({1, 1});
  }

  static Dims StridesOf(const Dims& dims) {
    Dims strides(dims.size(), 1);
    for (size_t i = dims.size(); i > 1; --i) strides[i - 2] = strides[i - 1] * dims[i - 1];
    return strides;
  }

  bool IsDense() const { return axes.size() == 1 && axes[0].stride == 1; }
  bool IsUniform() const { return axes.size() == 1 && axes[0].stride == 0; }

  // Copies elements [begin, begin + count). The last stride must be 0 or 1.
  void Gather(int64_t begin, int64_t count, float* to) const {
    const StridedAxis last = axes.back(), outer = axes.size() > 1 ? axes.end()[-2] : StridedAxis{1, 0};
    int64_t run = begin / last.size, skipped = begin % last.size;
    while (count > 0) {
      const float* from = data + OffsetOfRun(run);
      for (int64_t left = outer.size - run % outer.size; left > 0 && count > 0;
           --left, ++run, from += outer.stride) {
        const int64_t length = std::min(last.size - skipped, count);
        ForEachVector(length, [=](int64_t i, auto lanes) {
          Store(to + i, last.stride ? Load(from + skipped + i, lanes) : Vec(*from), lanes);
        });
        to += length;
        count -= length;
        skipped = 0;
      }
    }
  }

  const float* data;
  std::vector<StridedAxis> axes;

 private:
  int64_t OffsetOfRun(int64_t run) const {
    int64_t offset = 0;
    for (size_t i = axes.size() - 1; i-- > 0; run /= axes[i].size)
      offset += run % axes[i].size * axes[i].stride;
    return offset;
  }
};

}  // namespace dragon::DRAGON_ISA
