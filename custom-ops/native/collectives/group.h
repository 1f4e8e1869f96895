// What a kernel sees of a process group. The groups themselves live in the Node addon.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace dragon {

// Every rank must make the same calls in the same order, on host memory. A call blocks until all ranks have
// made it. It fails when a rank dies, is late, or brings another `tag` or `count`.
class Group {
 public:
  // A message, not an exception: each library may have its own C++ runtime, which cannot catch another's.
  using Failure = std::optional<std::string>;

  virtual ~Group() = default;

  virtual int rank() const = 0;
  virtual int size() const = 0;

  // Fills `all`, which is [size(), count], with every rank's `mine`, in rank order.
  [[nodiscard]] virtual Failure AllGather(std::string_view tag, const double* mine, size_t count,
                                          double* all) = 0;

  // Gives every rank the same mean of `x` over the ranks. `y` may be `x`.
  [[nodiscard]] virtual Failure AllReduceMean(std::string_view tag, const float* x, size_t count,
                                              float* y) = 0;

  // AllReduceMean in two halves, between which the rank may compute and make the calls above. The first does
  // not block. Ranks must start their buckets in one order.
  [[nodiscard]] virtual Failure StartMean(int64_t bucket, std::string_view tag, std::vector<float> x) = 0;
  [[nodiscard]] virtual Failure FinishMean(int64_t bucket, std::vector<float>& mean) = 0;
};

// The group that a node's `group_handle` attribute names: already the subgroup, where the node has `ranks`.
// Throws when there is none. A node without that attribute is a single rank and needs no group.
std::shared_ptr<Group> FindGroup(int64_t handle);

// The addon passes one to each kernel library's `DragonSetGroupFinder`. Null means an unknown handle.
using GroupFinder = std::shared_ptr<Group> (*)(int64_t handle);

}  // namespace dragon
