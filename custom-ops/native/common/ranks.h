// The ranks that one node works with. All data here is in host memory.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "collectives/group.h"
#include "ort/registry.h"

namespace dragon {

class Ranks {
 public:
  // The group that the node's `group_handle` names. Without one, or without `synchronize`, this rank is
  // alone.
  Ranks(const Attributes& attributes, bool synchronize);

  bool alone() const { return !group_; }

  // Replaces each of this rank's parts (Moments or GradientSums) by its Merge over the ranks, in one
  // collective. Every rank merges in rank order, and so gets the same bits.
  template <class Part>
  void MergeAll(std::vector<Part>& parts) const {
    if (alone()) return;
    const size_t count = parts.size();
    std::vector<Part> all(count * group_->size());
    Check(group_->AllGather(tag_, reinterpret_cast<const double*>(parts.data()),
                            count * sizeof(Part) / sizeof(double), reinterpret_cast<double*>(all.data())));
    parts.assign(count, Part{});
    for (size_t i = 0; i < all.size(); ++i) parts[i % count] = Merge(parts[i % count], all[i]);
  }

  void Average(const float* x, int64_t size, float* y) const;

  // The halves of Average, for a rank that is not alone. `size` is that of the x which was started.
  void StartAverage(int64_t bucket, std::vector<float> x) const;
  std::vector<float> FinishAverage(int64_t bucket, int64_t size) const;

 private:
  static void Check(const Group::Failure& failure);

  std::shared_ptr<Group> group_;
  // Ranks that have reached different nodes get an error, not each other's data.
  std::string tag_;
};

}  // namespace dragon
