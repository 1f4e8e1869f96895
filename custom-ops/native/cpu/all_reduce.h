// AllReduce: the mean of x over the session's process group.
#pragma once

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

}  // namespace dragon
