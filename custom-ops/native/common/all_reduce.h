// AllReduce, the mean of x over the session's process group, and its two halves. Process groups work on host
// memory. A device says how its data gets there and back, through a type that is made from the Context:
//
//   void Copy(const float* from, int64_t size, float* to);
//   std::vector<float> Download(const float* from, int64_t size);
//   void Upload(const std::vector<float>& from, float* to);
//   static constexpr bool kIsHost;
#pragma once

#include "common/ranks.h"
#include "ort/registry.h"

namespace dragon {

template <class Memory>
struct AllReduce {
  explicit AllReduce(const Attributes& attributes) : ranks(attributes, true) {}

  void Compute(const Context& context) const {
    const Tensor x = context.Input(0);
    float* y = context.Output<float>(0, x.dims);
    if constexpr (Memory::kIsHost) return ranks.Average(x.Data<float>(), x.size, y);
    const Memory memory(context);
    if (ranks.alone()) return memory.Copy(x.Data<float>(), x.size, y);
    std::vector<float> host = memory.Download(x.Data<float>(), x.size);
    ranks.Average(host.data(), x.size, host.data());
    memory.Upload(host, y);
  }

  Ranks ranks;
};

struct BucketOp {
  explicit BucketOp(const Attributes& attributes)
      : ranks(attributes, true), bucket(attributes.Int("bucket")) {}

  Ranks ranks;
  int64_t bucket;
};

template <class Memory>
struct AllReduceStart : BucketOp {
  using BucketOp::BucketOp;

  void Compute(const Context& context) const {
    const Tensor x = context.Input(0);
    context.Output(0, {0});
    if (!ranks.alone()) ranks.StartAverage(bucket, Memory(context).Download(x.Data<float>(), x.size));
  }
};

template <class Memory>
struct AllReduceWait : BucketOp {
  using BucketOp::BucketOp;

  void Compute(const Context& context) const {
    const Tensor x = context.Input(0);
    float* y = context.Output<float>(0, x.dims);
    const Memory memory(context);
    if (ranks.alone()) return memory.Copy(x.Data<float>(), x.size, y);
    memory.Upload(ranks.FinishAverage(bucket, x.size), y);
  }
};

template <class Memory>
void AddAllReduces(Registry& registry, Placement placement = {}) {
  const std::vector<DataType> one{kFloat32, kOrderingInput}, two{kFloat32, kFloat32, kOrderingInput};
  registry.Add<AllReduce<Memory>>({kTrainingDomain, "AllReduce", one, {kFloat32}}, placement);
  registry.Add<AllReduceStart<Memory>>({kTrainingDomain, "AllReduceStart", one, {kFloat32}}, placement);
  registry.Add<AllReduceWait<Memory>>({kTrainingDomain, "AllReduceWait", two, {kFloat32}}, placement);
}

}  // namespace dragon
