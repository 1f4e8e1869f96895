#include "common/ranks.h"

#include <algorithm>

namespace dragon {

Signature AllReduceSignature() {
  return {kTrainingDomain, "AllReduce", {kFloat32, kOrderingInput}, {kFloat32}};
}

Ranks::Ranks(const Attributes& attributes, bool synchronize) : tag_(attributes.node()) {
  const std::optional<int64_t> handle = attributes.OptionalInt("group_handle");
  if (synchronize && handle) group_ = FindGroup(*handle);
}

void Ranks::Average(const float* x, int64_t size, float* y) const {
  if (group_) {
    group_->AllReduceMean(tag_, x, size, y);
  } else if (x != y) {
    std::copy_n(x, size, y);
  }
}

}  // namespace dragon
