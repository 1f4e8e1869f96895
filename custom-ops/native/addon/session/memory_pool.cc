#include "addon/session/memory_pool.h"

#include <cstdint>
#include <mutex>
#include <new>

#include "addon/session/arena.h"
#include "system/system.h"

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
    if (bytes == 0) return nullptr;
    void* data = os::AllocateAligned(bytes, kCacheLine);
    if (!data) throw std::bad_alloc();
    return data;
  }

  void Free(void* data) {
    const std::lock_guard lock(mutex_);
    if (!arena_.Free(data, users_ > 0)) os::FreeAligned(data);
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

// Not inlined, so that onnxruntime's exception below passes no handler of our C++ runtime.
[[gnu::noinline]] void* AllocateOrNull(size_t bytes) noexcept {
  try {
    return ThePool().Allocate(bytes);
  } catch (const std::bad_alloc&) {
    return nullptr;
  }
}

// onnxruntime does not check for null, and may be unable to catch an exception of ours. So where memory is
// short, its own allocator is made to throw.
void* AllocateForRuntime(OrtAllocator*, size_t bytes) {
  void* data = AllocateOrNull(bytes);
  if (data || bytes == 0) return data;
  OrtAllocator* own = TheRuntime().allocator;
  return own->Alloc(own, SIZE_MAX / 4);
}

void RegisterPool() {
  static OrtAllocator allocator{
      kOrtApiVersion,
      AllocateForRuntime,
      [](OrtAllocator*, void* data) { ThePool().Free(data); },
      [](const OrtAllocator*) -> const OrtMemoryInfo* { return TheRuntime().host_memory; },
      AllocateForRuntime,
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
