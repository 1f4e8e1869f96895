#include "common/update.h"
#include "cuda/device/packs.cuh"
#include "cuda/kernels.h"

namespace dragon::cuda {
namespace {

// Neighbouring weights and their slots.
template <class Rule>
struct State {
  static constexpr int kSlots = Rule::kSlots;

  DRAGON_DEVICE State(const UpdateInputs<kSlots>& in, Span span) : weight(Load(in.weight, span)) {
#pragma unroll
    for (int k = 0; k < kSlots; ++k) slots[k] = Load(in.slots[k], span);
  }

  DRAGON_DEVICE void Advance(const Update<Rule>& update, const UpdateInputs<kSlots>& in, Span span) {
    const Pack<float> gradient = Load(in.gradient, span);
    const float rate = *in.rate, correction = *in.correction;
    ForEachLane(span, [&](int lane) {
      float own[kSlots];
#pragma unroll
      for (int k = 0; k < kSlots; ++k) own[k] = slots[k][lane];
      weight[lane] = update.Next(weight[lane], gradient[lane], own, rate, correction);
#pragma unroll
      for (int k = 0; k < kSlots; ++k) slots[k][lane] = own[k];
    });
  }

  Pack<float> weight, slots[kSlots];
};

// The witness starts at zero. All threads that write it write the same, so their order does not matter.
template <class Rule>
__global__ void TryUpdate(const Update<Rule> update, const UpdateInputs<Rule::kSlots> in, float* witness) {
  ForEachPack(in.size, [&](Span span) {
    State<Rule> state(in, span);
    state.Advance(update, in, span);
    ForEachLane(span, [&](int lane) {
      if (!IsFinite(state.weight[lane])) *witness = NAN;
    });
  });
}

template <class Rule>
__global__ void CommitUpdate(const Update<Rule> update, const UpdateInputs<Rule::kSlots> in,
                             const CommitTensors<Rule::kSlots> out) {
  const bool accepted = out.IsAccepted();
  ForEachPack(in.size, [&](Span span) {
    State<Rule> state(in, span);
    if (accepted) state.Advance(update, in, span);
    Store(out.weight, span, state.weight);
#pragma unroll
    for (int k = 0; k < Rule::kSlots; ++k) Store(out.slots[k], span, state.slots[k]);
  });
}

template <class Rule>
struct Trial : Update<Rule> {
  using Update<Rule>::Update;

  void Compute(const Context& context) const {
    const UpdateInputs<Rule::kSlots> in(context);
    float* witness = context.Output<float>(0, {1});
    const Stream stream(context);
    stream.Clear(witness, sizeof(float));
    stream.Launch(TryUpdate<Rule>, BlocksFor(PacksIn(in.size)), *this, in, witness);
  }
};

template <class Rule>
struct Commit : Update<Rule> {
  using Update<Rule>::Update;

  void Compute(const Context& context) const {
    const UpdateInputs<Rule::kSlots> in(context);
    const CommitTensors<Rule::kSlots> out(context);
    Stream(context).Launch(CommitUpdate<Rule>, BlocksFor(PacksIn(in.size)), *this, in, out);
  }
};

}  // namespace

void AddUpdates(Registry& registry) { AddUpdateRules<Trial, Commit>(registry, kOnCuda); }

}  // namespace dragon::cuda
