#include "device_buffer.h"

#include <sanitizer/asan_interface.h>
#include <sys/mman.h>

#include <cstring>
#include <new>

namespace emulation {

constexpr size_t kMargin = 4096;

DeviceBuffer::DeviceBuffer(size_t bytes, size_t misalignment)
    : bytes_(bytes), mapped_bytes_(bytes + 2 * kMargin) {
  void* mapping = mmap(nullptr, mapped_bytes_, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (mapping == MAP_FAILED) throw std::bad_alloc();
  mapping_ = static_cast<char*>(mapping);
  data_ = mapping_ + kMargin + misalignment;
  std::memset(mapping_, 0xff, mapped_bytes_);
  ASAN_POISON_MEMORY_REGION(mapping_, mapped_bytes_);
  ASAN_UNPOISON_MEMORY_REGION(data_, bytes_);
  SetAccessible(false);
}

DeviceBuffer::~DeviceBuffer() {
  ASAN_UNPOISON_MEMORY_REGION(mapping_, mapped_bytes_);
  munmap(mapping_, mapped_bytes_);
}

bool DeviceBuffer::Holds(const void* address, size_t bytes) const {
  const char* first = static_cast<const char*>(address);
  return first >= data_ && first + bytes <= data_ + bytes_;
}

void DeviceBuffer::SetAccessible(bool accessible) {
  mprotect(mapping_, mapped_bytes_, accessible ? PROT_READ | PROT_WRITE : PROT_NONE);
}

}  // namespace emulation
