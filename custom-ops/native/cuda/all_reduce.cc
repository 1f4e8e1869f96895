#include "common/all_reduce.h"

#include "cuda/device/stream.h"
#include "cuda/kernels.h"

namespace dragon::cuda {
namespace {

struct DeviceMemory : Stream {
  static constexpr bool kIsHost = false;

  using Stream::Stream;

  void Copy(const float* from, int64_t size, float* to) const {
    Stream::Copy(to, from, size * sizeof(float), cudaMemcpyDeviceToDevice);
  }
};

}  // namespace

void AddAllReduce(Registry& registry) { AddAllReduces<DeviceMemory>(registry, kOnCuda); }

}  // namespace dragon::cuda
