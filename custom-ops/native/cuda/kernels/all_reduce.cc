// Process groups work on host memory, so the data makes a round trip.
#include "common/ranks.h"
#include "cuda/kernels.h"
#include "cuda/stream.h"

namespace dragon::cuda {
namespace {

struct AllReduceKernel {
  explicit AllReduceKernel(const Attributes& attributes) : ranks(attributes, true) {}

  void Compute(const Context& context) const {
    const Tensor x = context.Input(0);
    float* y = context.Output<float>(0, x.dims);
    const Stream stream(context);
    if (ranks.alone()) return stream.Copy(y, x.data, x.size * sizeof(float), cudaMemcpyDeviceToDevice);
    std::vector<float> host = stream.Download(x.Data<float>(), x.size);
    ranks.Average(host.data(), x.size, host.data());
    stream.Upload(host, y);
  }

  Ranks ranks;
};

}  // namespace

void AddAllReduce(Registry& registry) { registry.Add<AllReduceKernel>(AllReduceSignature(), kOnCuda); }

}  // namespace dragon::cuda
