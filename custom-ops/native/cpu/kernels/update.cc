// The optimizers' updates, each in one pass over a parameter and its slots.
#include <cmath>

#include "common/shapes.h"
#include "cpu/simd/memory.h"
#include "cpu/tasks.h"
#include "ort/registry.h"

namespace dragon::DRAGON_ISA {
namespace {

DRAGON_INLINE Vec SquareRoot(Vec x) {
#pragma GCC unroll 16
  for (int lane = 0; lane < kLanes; ++lane) x.raw[lane] = std::sqrt(x.raw[lane]);
  return x;
}

DRAGON_INLINE Vec MovingAverage(Vec average, Vec sample, float share) {
  return average * (1 - share) + sample * share;
}

// A rule advances the slots, and gives what to subtract from the weight.
struct Momentum {
  static constexpr int kSlots = 1;

  explicit Momentum(const Attributes& attributes)
      : momentum(attributes.Float("momentum")), nesterov(attributes.Flag("nesterov")) {}

  DRAGON_INLINE Vec Advance(Vec gradient, Vec* slots, float rate, float correction) const {
    const Vec carried = slots[0] * (correction * momentum);
    slots[0] = carried + gradient * rate;
    return nesterov ? slots[0] * (1 + momentum) - carried : slots[0];
  }

  float momentum;
  bool nesterov;
};

struct RmsProp {
  static constexpr int kSlots = 1;

  explicit RmsProp(const Attributes& attributes)
      : square_share(attributes.Float("square_share")), epsilon(attributes.Float("epsilon")) {}

  DRAGON_INLINE Vec Divisor(Vec gradient, Vec& mean_square) const {
    mean_square = MovingAverage(mean_square, gradient * gradient, square_share);
    return SquareRoot(mean_square) + epsilon;
  }

  DRAGON_INLINE Vec Advance(Vec gradient, Vec* slots, float rate, float correction) const {
    return gradient * (rate * correction) / Divisor(gradient, slots[0]);
  }

  float square_share, epsilon;
};

struct Adam {
  static constexpr int kSlots = 2;

  explicit Adam(const Attributes& attributes)
      : mean_share(attributes.Float("mean_share")), squares(attributes) {}

  DRAGON_INLINE Vec Advance(Vec gradient, Vec* slots, float rate, float correction) const {
    slots[0] = MovingAverage(slots[0], gradient, mean_share);
    return slots[0] * (rate * correction) / squares.Divisor(gradient, slots[1]);
  }

  float mean_share;
  RmsProp squares;
};

float ScalarInput(const Context& context, size_t index, const char* name) {
  const Tensor tensor = context.Input(index);
  ExpectDims(tensor, name, {});
  return *tensor.Data<float>();
}

const float* InputLike(const Context& context, size_t index, const char* name, const Tensor& weight) {
  const Tensor tensor = context.Input(index);
  ExpectDims(tensor, name, weight.dims);
  return tensor.Data<float>();
}

// (weight, gradient, rate, correction, slots...) -> (weight, slots...)
template <class Rule>
struct Update {
  static constexpr int kSlots = Rule::kSlots;

  static Signature Named(const char* name) {
    return {kTrainingDomain, name, std::vector(4 + kSlots, kFloat32), std::vector(1 + kSlots, kFloat32)};
  }

  explicit Update(const Attributes& attributes)
      : rule(attributes),
        decay(attributes.Float("decay")),
        decoupled_decay(attributes.Float("decoupled_decay")) {}

  void Compute(const Context& context) const {
    const Tensor weight = context.Input(0);
    const float *weights = weight.Data<float>(), *gradients = InputLike(context, 1, "gradient", weight);
    const float rate = ScalarInput(context, 2, "rate"), correction = ScalarInput(context, 3, "correction");
    float* new_weights = context.Output<float>(0, weight.dims);
    const float* old_slots[kSlots];
    float* new_slots[kSlots];
    for (int k = 0; k < kSlots; ++k) {
      old_slots[k] = InputLike(context, 4 + k, "each slot", weight);
      new_slots[k] = context.Output<float>(1 + k, weight.dims);
    }

    ForEachRange(context, weight.size, kTaskSize, [&](int64_t begin, int64_t end) {
      ForEachVector(end - begin, [=, *this](int64_t offset, auto lanes) {
        const int64_t i = begin + offset;
        const Vec old = Load(weights + i, lanes);
        Vec slots[kSlots];
        for (int k = 0; k < kSlots; ++k) slots[k] = Load(old_slots[k] + i, lanes);
        const Vec change = rule.Advance(Load(gradients + i, lanes) + old * decay, slots, rate, correction);
        Store(new_weights + i, old * (1 - rate * decoupled_decay) - change, lanes);
        for (int k = 0; k < kSlots; ++k) Store(new_slots[k] + i, slots[k], lanes);
      });
    });
  }

  Rule rule;
  float decay, decoupled_decay;
};

}  // namespace

void AddUpdates(Registry& registry) {
  registry.Add<Update<Momentum>>(Update<Momentum>::Named("MomentumUpdate"));
  registry.Add<Update<RmsProp>>(Update<RmsProp>::Named("RmsPropUpdate"));
  registry.Add<Update<Adam>>(Update<Adam>::Named("AdamUpdate"));
}

}  // namespace dragon::DRAGON_ISA
