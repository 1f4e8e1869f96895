#include "common/ranks.h"

#include <algorithm>
#include <stdexcept>

namespace dragon {

Ranks::Ranks(const Attributes& attributes, bool synchronize) : tag_(attributes.node()) {
  const std::optional<int64_t> handle = attributes.OptionalInt("group_handle");
  if (synchronize && handle) group_ = FindGroup(*handle);
}

void Ranks::Check(const Group::Failure& failure) {
  if (failure) throw std::runtime_error(*failure);
}

void Ranks::Average(const float* x, int64_t size, float* y) const {
  if (group_) {
    Check(group_->AllReduceMean(tag_, x, size, y));
  } else if (x != y) {
    std::copy_n(x, size, y);
  }
}

void Ranks::StartAverage(int64_t bucket, std::vector<float> x) const {
  Check(group_->StartMean(bucket, tag_, std::move(x)));
}

std::vector<float> Ranks::FinishAverage(int64_t bucket, int64_t size) const {
  std::vector<float> mean;
  Check(group_->FinishMean(bucket, mean));
  if (static_cast<int64_t>(mean.size()) != size)
    Fail("x has ", size, " elements, but bucket ", bucket, " was started with ", mean.size());
  return mean;
}

}  // namespace dragon
