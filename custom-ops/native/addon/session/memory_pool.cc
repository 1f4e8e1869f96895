#include "addon/session/memory_pool.h"

#include <cstdlib>
#include <mutex>
#include <new>

#include "addon/session/arena.h"

#ifdef __GLIBC__
#include <malloc.h>
#endif

namespace dragon::addon {
namespace {

constexpr size_t kCacheLine = 64;
// malloc reuses smaller blocks well by itself.
constexpr size_t kLeastPooled = 64 << 10;

class Pool {
 public:
  void* Allocate(size_t bytes) {
    if (bytes >= kLeastPooled) {
      const std::lock_guard lock(mutex_);
      return arena_.Allocate(bytes);
    }
    void* data = nullptr;
    if (bytes > 0 && posix_memalign(&data, kCacheLine, bytes) != 0) throw std::bad_alloc();
    return data;
  }

  void Free(void* data) {
    const std::lock_guard lock(mutex_);
    if (!arena_.Free(data, users_ > 0)) std::free(data);
  }

  void AddUser() {
    const std::lock_guard lock(mutex_);
    ++users_;
  }

  void RemoveUser() {
    const std::lock_guard lock(mutex_);
    --users_;
    arena_.Trim();
  }

 private:
  std::mutex mutex_;
  Arena arena_;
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

void ReturnFreedMemory() {
#ifdef __GLIBC__
  malloc_trim(0);
#endif
}

std::shared_ptr<void> TakeFromPool(size_t bytes) {
  return {ThePool().Allocate(bytes), [](void* data) { ThePool().Free(data); }};
}

}  // namespace dragon::addon
