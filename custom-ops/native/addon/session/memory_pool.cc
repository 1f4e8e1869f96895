#include "addon/session/memory_pool.h"

#include <sys/mman.h>

#include <algorithm>
#include <cstdlib>
#include <list>
#include <map>
#include <mutex>
#include <new>
#include <unordered_map>

namespace dragon::addon {
namespace {

constexpr size_t kCacheLine = 64;
constexpr size_t kHugePage = 2 << 20;
// malloc reuses smaller blocks well by itself.
constexpr size_t kLeastPooled = 64 << 10;

void* AllocateFresh(size_t bytes) {
  const bool huge = bytes >= kHugePage;
  void* data = nullptr;
  if (posix_memalign(&data, huge ? kHugePage : kCacheLine, bytes) != 0) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
  if (huge) madvise(data, bytes, MADV_HUGEPAGE);
#endif
  return data;
}

// It never keeps more idle than was once in use, so changing shapes cannot make it grow without bound.
class Pool {
 public:
  void* Allocate(size_t bytes) {
    if (bytes < kLeastPooled) return bytes ? AllocateFresh(bytes) : nullptr;
    const std::lock_guard lock(mutex_);
    const auto fit = idle_by_size_.lower_bound(bytes);
    const bool reuse = fit != idle_by_size_.end() && fit->first / 2 < bytes;
    const Block block = reuse ? TakeIdle(fit->second) : Block{AllocateFresh(bytes), bytes};
    used_.emplace(block.data, block.bytes);
    used_bytes_ += block.bytes;
    most_used_bytes_ = std::max(most_used_bytes_, used_bytes_);
    return block.data;
  }

  void Free(void* data) {
    const std::lock_guard lock(mutex_);
    const auto used = used_.extract(data);
    if (!used) return std::free(data);
    const size_t bytes = used.mapped();
    used_bytes_ -= bytes;
    idle_bytes_ += bytes;
    const auto block = idle_.insert(idle_.end(), {data, bytes});
    // In front of its equals, since the block freed last is the likeliest to be in the cache.
    block->by_size = idle_by_size_.emplace_hint(idle_by_size_.lower_bound(bytes), bytes, block);
    TrimTo(users_ > 0 ? most_used_bytes_ : 0);
  }

  void AddUser() {
    const std::lock_guard lock(mutex_);
    ++users_;
  }

  void RemoveUser() {
    const std::lock_guard lock(mutex_);
    --users_;
    most_used_bytes_ = used_bytes_;
    TrimTo(users_ > 0 ? most_used_bytes_ : 0);
  }

 private:
  struct Block;
  using IdleBlock = std::list<Block>::iterator;
  using SizeIndex = std::multimap<size_t, IdleBlock>;

  struct Block {
    void* data;
    size_t bytes;
    SizeIndex::iterator by_size{};  // While idle.
  };

  Block TakeIdle(IdleBlock idle) {
    const Block block = *idle;
    idle_by_size_.erase(block.by_size);
    idle_.erase(idle);
    idle_bytes_ -= block.bytes;
    return block;
  }

  void TrimTo(size_t bytes) {
    while (idle_bytes_ > bytes) std::free(TakeIdle(idle_.begin()).data);
  }

  std::mutex mutex_;
  std::unordered_map<void*, size_t> used_;
  std::list<Block> idle_;  // Oldest first.
  SizeIndex idle_by_size_;
  size_t used_bytes_ = 0;
  size_t most_used_bytes_ = 0;
  size_t idle_bytes_ = 0;
  int users_ = 0;
};

// Never destroyed: tensors may be freed while the process exits.
Pool& ThePool() {
  static Pool& pool = *new Pool;
  return pool;
}

void RegisterPool() {
  const auto allocate = [](OrtAllocator*, size_t bytes) { return ThePool().Allocate(bytes); };
  static OrtAllocator allocator{
      kOrtApiVersion,
      allocate,
      [](OrtAllocator*, void* data) { ThePool().Free(data); },
      [](const OrtAllocator*) -> const OrtMemoryInfo* { return TheRuntime().host_memory; },
      allocate,
  };
  Check(Api().RegisterAllocator(TheRuntime().env, &allocator));
}

}  // namespace

PoolUser::PoolUser(OrtSessionOptions* options) {
  static std::once_flag registered;
  std::call_once(registered, RegisterPool);
  Check(Api().AddSessionConfigEntry(options, "session.use_env_allocators", "1"));
  ThePool().AddUser();
}

PoolUser::~PoolUser() { ThePool().RemoveUser(); }

std::shared_ptr<void> TakeFromPool(size_t bytes) {
  return {ThePool().Allocate(bytes), [](void* data) { ThePool().Free(data); }};
}

}  // namespace dragon::addon
