#pragma once

#include <cuda_runtime.h>

#include <list>
#include <vector>

#include "device_buffer.h"
#include "settings.h"

namespace emulation {

// The device's side of one run of one node. Work waits until Drain(), so a result that is read too early is
// wrong.
class Stream {
 public:
  const Settings settings;

  void* Allocate(size_t bytes, size_t misalignment = 0);
  // In stream order, as in onnxruntime's arena: work that is queued later finds NaNs there.
  void Free(void* data);
  bool IsDeviceMemory(const void* address, size_t bytes) const;

  void Enqueue(std::function<void()> work) { queue_.push_back(std::move(work)); }
  void Drain();

 private:
  std::list<DeviceBuffer> buffers_;
  std::vector<std::function<void()>> queue_;
};

}  // namespace emulation
