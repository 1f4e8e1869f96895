#include "common/ranks.h"

#include <algorithm>

namespace dragon {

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

void Ranks::StartAverage(int64_t bucket, std::vector<float> x) const {
  group_->StartMean(bucket, tag_, std::move(x));
}

std::vector<float> Ranks::FinishAverage(int64_t bucket, int64_t size) const {
  std::vector<float> mean = group_->FinishMean(bucket);
  if (static_cast<int64_t>(mean.size()) != size)
    Fail("x has ", size, " elements, but bucket ", bucket, " was started with ", mean.size());
  return mean;
}

}  // namespace dragon
