#pragma once

#include <cstddef>

namespace emulation {

// Memory of the emulated device. It starts as NaNs, the host faults on touching it, and AddressSanitizer
// reports an access one byte outside it.
class DeviceBuffer {
 public:
  DeviceBuffer(size_t bytes, size_t misalignment);
  DeviceBuffer(const DeviceBuffer&) = delete;
  ~DeviceBuffer();

  void* data() const { return data_; }
  size_t bytes() const { return bytes_; }
  bool Holds(const void* address, size_t bytes) const;

  // Opens the memory while the device works, or closes it.
  void SetAccessible(bool accessible);

 private:
  size_t bytes_, mapped_bytes_;
  char *mapping_, *data_;
};

}  // namespace emulation
