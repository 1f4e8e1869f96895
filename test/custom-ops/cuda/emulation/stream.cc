#include "stream.h"

#include <algorithm>
#include <mutex>
#include <utility>

namespace emulation {

void* Stream::Allocate(size_t bytes, size_t misalignment) {
  return buffers_.emplace_back(bytes, misalignment).data();
}

void Stream::Free(void* data) {
  Enqueue([this, data] {
    for (const DeviceBuffer& buffer : buffers_) {
      if (buffer.data() == data) std::memset(data, 0xff, buffer.bytes());
    }
  });
}

bool Stream::IsDeviceMemory(const void* address, size_t bytes) const {
  return std::any_of(buffers_.begin(), buffers_.end(),
                     [=](const DeviceBuffer& buffer) { return buffer.Holds(address, bytes); });
}

void Stream::Drain() {
  static std::mutex device;
  const std::lock_guard lock(device);
  for (DeviceBuffer& buffer : buffers_) buffer.SetAccessible(true);
  for (const auto& work : std::exchange(queue_, {})) work();
  for (DeviceBuffer& buffer : buffers_) buffer.SetAccessible(false);
}

}  // namespace emulation
