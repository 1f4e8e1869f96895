#pragma once

#include <algorithm>

#include "common/all_reduce.h"

namespace dragon {

struct HostMemory {
  static constexpr bool kIsHost = true;

  explicit HostMemory(const Context&) {}

  void Copy(const float* from, int64_t size, float* to) const {
    if (from != to) std::copy_n(from, size, to);
  }
  std::vector<float> Download(const float* from, int64_t size) const { return {from, from + size}; }
  void Upload(const std::vector<float>& from, float* to) const { Copy(from.data(), from.size(), to); }
};

inline void AddAllReduce(Registry& registry) { AddAllReduces<HostMemory>(registry); }

}  // namespace dragon
