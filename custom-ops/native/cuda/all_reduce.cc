// Process groups work on host memory, so the data makes a round trip.
#include "common/ranks.h"
#include "cuda/device/stream.h"
#include "cuda/kernels.h"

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

struct AllReduceStartKernel : BucketOp {
  using BucketOp::BucketOp;

  void Compute(const Context& context) const {
    const Tensor x = context.Input(0);
    context.Output(0, {0});
    if (!ranks.alone()) ranks.StartAverage(bucket, Stream(context).Download(x.Data<float>(), x.size));
  }
};

struct AllReduceWaitKernel : BucketOp {
  using BucketOp::BucketOp;

  void Compute(const Context& context) const {
    const Tensor x = context.Input(0);
    float* y = context.Output<float>(0, x.dims);
    const Stream stream(context);
    if (ranks.alone()) return stream.Copy(y, x.data, x.size * sizeof(float), cudaMemcpyDeviceToDevice);
    stream.Upload(ranks.FinishAverage(bucket, x.size), y);
  }
};

}  // namespace

void AddAllReduce(Registry& registry) {
  registry.Add<AllReduceKernel>(AllReduceSignature(), kOnCuda);
  registry.Add<AllReduceStartKernel>(AllReduceStartSignature(), kOnCuda);
  registry.Add<AllReduceWaitKernel>(AllReduceWaitSignature(), kOnCuda);
}

}  // namespace dragon::cuda
