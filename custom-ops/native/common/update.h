// The optimizers' updates. Each is tried and then committed, so that it can overwrite the state that it
// reads, and yet a step that fails anywhere changes nothing.
//
// A trial writes only a witness: 0 if all the new weights would be finite, and else NaN. A commit hands the
// old state on unless its last input, the report, is finite. Its outputs may lie where its inputs do.
#pragma once

#include "common/scalar_math.h"
#include "common/shapes.h"
#include "ort/registry.h"

namespace dragon {

template <class T>
DRAGON_INLINE T MovingAverage(T average, T sample, float share) {
  return average * (1 - share) + sample * share;
}

// A rule advances the slots, and gives what to subtract from the weight.
struct Momentum {
  static constexpr int kSlots = 1;

  explicit Momentum(const Attributes& attributes)
      : momentum(attributes.Float("momentum")), nesterov(attributes.Flag("nesterov")) {}

  template <class T>
  DRAGON_INLINE T Advance(T gradient, T* slots, float rate, float correction) const {
    const T carried = slots[0] * (correction * momentum);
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

  template <class T>
  DRAGON_INLINE T Divisor(T gradient, T& mean_square) const {
    mean_square = MovingAverage(mean_square, gradient * gradient, square_share);
    return SquareRoot(mean_square) + epsilon;
  }

  template <class T>
  DRAGON_INLINE T Advance(T gradient, T* slots, float rate, float correction) const {
    return gradient * (rate * correction) / Divisor(gradient, slots[0]);
  }

  float square_share, epsilon;
};

struct Adam {
  static constexpr int kSlots = 2;

  explicit Adam(const Attributes& attributes)
      : mean_share(attributes.Float("mean_share")), squares(attributes) {}

  template <class T>
  DRAGON_INLINE T Advance(T gradient, T* slots, float rate, float correction) const {
    slots[0] = MovingAverage(slots[0], gradient, mean_share);
    return slots[0] * (rate * correction) / squares.Divisor(gradient, slots[1]);
  }

  float mean_share;
  RmsProp squares;
};

// Weight decay, then a rule.
template <class Rule>
struct Update {
  explicit Update(const Attributes& attributes)
      : rule(attributes),
        decay(attributes.Float("decay")),
        decoupled_decay(attributes.Float("decoupled_decay")) {}

  // Advances the slots, and gives the new weight.
  template <class T>
  DRAGON_INLINE T Next(T weight, T gradient, T* slots, float rate, float correction) const {
    const T change = rule.Advance(gradient + weight * decay, slots, rate, correction);
    return weight * (1 - rate * decoupled_decay) - change;
  }

  Rule rule;
  float decay, decoupled_decay;
};

// One run's inputs: weight, gradient, rate, correction, slots...
template <int kSlots>
struct UpdateInputs {
  explicit UpdateInputs(const Context& context) {
    const Tensor first = context.Input(0);
    size = first.size;
    weight = first.Data<float>();
    gradient = FloatInput(context, 1, "gradient", first.dims);
    rate = FloatInput(context, 2, "rate", {});
    correction = FloatInput(context, 3, "correction", {});
    for (int k = 0; k < kSlots; ++k) slots[k] = FloatInput(context, 4 + k, "each slot", first.dims);
  }

  int64_t size;
  const float *weight, *gradient, *rate, *correction, *slots[kSlots];
};

// What a commit has beside those.
template <int kSlots>
struct CommitTensors {
  explicit CommitTensors(const Context& context) {
    const Tensor first = context.Input(0), last = context.Input(4 + kSlots);
    report = last.Data<float>();
    report_size = last.size;
    weight = context.Output<float>(0, first.dims);
    for (int k = 0; k < kSlots; ++k) slots[k] = context.Output<float>(1 + k, first.dims);
  }

  DRAGON_INLINE bool IsAccepted() const {
    for (int64_t i = 0; i < report_size; ++i) {
      if (!IsFinite(report[i])) return false;
    }
    return true;
  }

  const float* report;
  int64_t report_size;
  float *weight, *slots[kSlots];
};

template <template <class> class Trial, template <class> class Commit>
void AddUpdateRules(Registry& registry, Placement placement = {}) {
  const auto trial = [](const char* name, int slots) {
    return Signature{kTrainingDomain, name, std::vector(4 + slots, kFloat32), {kFloat32}};
  };
  const auto commit = [](const char* name, int slots) {
    return Signature{kTrainingDomain, name, std::vector(5 + slots, kFloat32),
                     std::vector(1 + slots, kFloat32)};
  };
  registry.Add<Trial<Momentum>>(trial("MomentumTrial", Momentum::kSlots), placement);
  registry.Add<Commit<Momentum>>(commit("MomentumCommit", Momentum::kSlots), placement);
  registry.Add<Trial<RmsProp>>(trial("RmsPropTrial", RmsProp::kSlots), placement);
  registry.Add<Commit<RmsProp>>(commit("RmsPropCommit", RmsProp::kSlots), placement);
  registry.Add<Trial<Adam>>(trial("AdamTrial", Adam::kSlots), placement);
  registry.Add<Commit<Adam>>(commit("AdamCommit", Adam::kSlots), placement);
}

}  // namespace dragon
