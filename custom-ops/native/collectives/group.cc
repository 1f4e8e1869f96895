// Compiled into each kernel library.
#include "group.h"

#include <atomic>
#include <stdexcept>
#include <string>

#include "system/system.h"

namespace dragon {
namespace {

std::atomic<GroupFinder> group_finder{nullptr};

}  // namespace

std::shared_ptr<Group> FindGroup(int64_t handle) {
  const GroupFinder find = group_finder.load();
  if (auto group = find ? find(handle) : nullptr) return group;
  throw std::runtime_error("group_handle " + std::to_string(handle) +
                           " names no process group of this process. Pass a group to createSession.");
}

}  // namespace dragon

DRAGON_EXPORT void DragonSetGroupFinder(dragon::GroupFinder finder) { dragon::group_finder = finder; }
