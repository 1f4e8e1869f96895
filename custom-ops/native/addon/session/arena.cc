#include "addon/session/arena.h"

#include <algorithm>
#include <cstdint>
#include <iterator>
#include <new>

#include "system/system.h"

namespace dragon::addon {
namespace {

// Pages cost nothing until they are written.
constexpr size_t kLeastRegion = size_t{1} << 30;

}  // namespace

void* Arena::Allocate(size_t bytes) {
  static const size_t page = os::PageSize();
  if (bytes > SIZE_MAX / 4) throw std::bad_alloc();
  bytes = (bytes + page - 1) / page * page;
  const auto fits = [bytes](const auto& range) { return range.second >= bytes; };
  if (regions_.empty() || std::none_of(regions_.front().free.begin(), regions_.front().free.end(), fits))
    Grow(bytes);

  Region& region = regions_.front();
  const auto lowest = std::find_if(region.free.begin(), region.free.end(), fits);
  const auto [start, size] = *lowest;
  if (!os::CommitPages(start, bytes)) throw std::bad_alloc();
  region.free.erase(lowest);
  if (size > bytes) region.free.emplace(start + bytes, size - bytes);
  ++region.blocks;
  blocks_.emplace(start, Block{regions_.begin(), bytes});
  return start;
}

bool Arena::Free(void* data, bool keep_pages) {
  const auto block = blocks_.extract(data);
  if (!block) return false;
  auto [region, size] = block.mapped();
  char* start = static_cast<char*>(data);
  const bool is_kept = keep_pages && region == regions_.begin();
  if (--region->blocks == 0 && !is_kept) {
    Unmap(region);
    return true;
  }
  if (!is_kept) os::DropPages(start, size);

  if (const auto after = region->free.extract(start + size)) size += after.mapped();
  const auto next = region->free.lower_bound(start);
  const auto before = next == region->free.begin() ? region->free.end() : std::prev(next);
  if (before != region->free.end() && before->first + before->second == start) {
    before->second += size;
  } else {
    region->free.emplace_hint(next, start, size);
  }
  return true;
}

void Arena::Trim() {
  if (regions_.empty()) return;
  if (regions_.front().blocks == 0) return Unmap(regions_.begin());
  for (const auto& [start, size] : regions_.front().free) os::DropPages(start, size);
}

void Arena::Grow(size_t bytes) {
  const size_t ample =
      std::max(kLeastRegion, 2 * std::max(bytes, regions_.empty() ? 0 : regions_.front().size));
  Trim();
  // The system may refuse more than is needed.
  for (size_t size = ample;; size = bytes) {
    char* start = os::ReservePages(size);
    if (!start && size == bytes) throw std::bad_alloc();
    if (!start) continue;
    regions_.push_front({start, size, 0, {{start, size}}});
    return;
  }
}

void Arena::Unmap(std::list<Region>::iterator region) {
  os::ReleasePages(region->start, region->size);
  regions_.erase(region);
}

}  // namespace dragon::addon
