// AllReduce, the mean of x over the session's process group, and its two halves.
#pragma once

#include <algorithm>

#include "common/ranks.h"
#include "ort/registry.h"

namespace dragon {

class AllReduceKernel {
 public:
  explicit AllReduceKernel(const Attributes& attributes) : ranks_(attributes, true) {}

  void Compute(const Context& context) const {
    const Tensor x = context.Input(0);
    ranks_.Average(x.Data<float>(), x.size, context.Output<float>(0, x.dims));
  }

 private:
  Ranks ranks_;
};

struct AllReduceStartKernel : BucketOp {
  using BucketOp::BucketOp;

  void Compute(const Context& context) const {
    const Tensor x = context.Input(0);
    context.Output(0, {0});
    if (!ranks.alone()) ranks.StartAverage(bucket, {x.Data<float>(), x.Data<float>() + x.size});
  }
};

struct AllReduceWaitKernel : BucketOp {
  using BucketOp::BucketOp;

  void Compute(const Context& context) const {
    const Tensor x = context.Input(0);
    float* y = context.Output<float>(0, x.dims);
    if (ranks.alone()) return ranks.Average(x.Data<float>(), x.size, y);
    std::copy_n(ranks.FinishAverage(bucket, x.size).data(), x.size, y);
  }
};

inline void AddAllReduce(Registry& registry) {
  registry.Add<AllReduceKernel>(AllReduceSignature());
  registry.Add<AllReduceStartKernel>(AllReduceStartSignature());
  registry.Add<AllReduceWaitKernel>(AllReduceWaitSignature());
}

}  // namespace dragon
