// The optimizers' updates. Each is tried and then committed, so that it can overwrite the state that it
// reads, and yet a step that fails anywhere changes nothing.
#include <cmath>

#include "common/shapes.h"
#include "cpu/simd/memory.h"
#include "cpu/tasks.h"
#include "ort/registry.h"

namespace dragon::DRAGON_ISA {
namespace {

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

// One run's inputs: weight, gradient, rate, correction, slots...
template <class Rule>
struct Operands {
  static constexpr int kSlots = Rule::kSlots;

  explicit Operands(const Context& context)
      : weight(context.Input(0)),
        gradient(FloatInput(context, 1, "gradient", weight.dims)),
        rate(*FloatInput(context, 2, "rate", {})),
        correction(*FloatInput(context, 3, "correction", {})) {
    for (int k = 0; k < kSlots; ++k) slots[k] = FloatInput(context, 4 + k, "each slot", weight.dims);
  }

  const Tensor weight;
  const float *gradient, *slots[kSlots];
  const float rate, correction;
};

template <class Rule>
struct Step {
  static constexpr int kSlots = Rule::kSlots;

  explicit Step(const Attributes& attributes)
      : rule(attributes),
        decay(attributes.Float("decay")),
        decoupled_decay(attributes.Float("decoupled_decay")) {}

  // Calls take(index, new weight, new slots, lanes) for each vector of a range.
  template <class Take>
  DRAGON_INLINE void Advance(const Operands<Rule>& in, int64_t begin, int64_t end, const Take& take) const {
    const float *weights = in.weight.template Data<float>(), *gradients = in.gradient, *old_slots[kSlots];
    std::copy_n(in.slots, kSlots, old_slots);
    ForEachVector(
        end - begin, [&, *this, rate = in.rate, correction = in.correction](int64_t offset, auto lanes) {
          const int64_t i = begin + offset;
          const Vec old = LoadInOrder(weights + i, lanes);
          Vec slots[kSlots];
          for (int k = 0; k < kSlots; ++k) slots[k] = LoadInOrder(old_slots[k] + i, lanes);
          const Vec change =
              rule.Advance(LoadInOrder(gradients + i, lanes) + old * decay, slots, rate, correction);
          take(i, old * (1 - rate * decoupled_decay) - change, slots, lanes);
        });
  }

  Rule rule;
  float decay, decoupled_decay;
};

// Writes only a witness: 0 if all the new weights would be finite, and else NaN.
template <class Rule>
struct Trial : Step<Rule> {
  using Step<Rule>::Step;

  void Compute(const Context& context) const {
    const Operands<Rule> in(context);
    *context.Output<float>(0, {1}) =
        SumOverRanges(context, in.weight.size, kTaskSize, [&](int64_t begin, int64_t end) {
          Vec witness = 0.0f;
          this->Advance(in, begin, end, [&](int64_t, Vec weight, const Vec*, auto lanes) {
            witness += Within(lanes, weight * 0.0f);
          });
          return SumOfLanes(witness);
        });
  }
};

// Hands the old state on unless its last input, the report, is finite. An output may lie where its input
// does.
template <class Rule>
struct Commit : Step<Rule> {
  using Step<Rule>::Step;
  static constexpr int kSlots = Rule::kSlots;

  void Compute(const Context& context) const {
    const Operands<Rule> in(context);
    const Tensor report = context.Input(4 + kSlots);
    float *weights = context.Output<float>(0, in.weight.dims), *slots[kSlots];
    for (int k = 0; k < kSlots; ++k) slots[k] = context.Output<float>(1 + k, in.weight.dims);

    if (!std::all_of(report.Data<float>(), report.Data<float>() + report.size,
                     [](float x) { return std::isfinite(x); })) {
      const auto keep = [&](const float* from, float* to) {
        if (from != to) std::copy_n(from, in.weight.size, to);
      };
      keep(in.weight.template Data<float>(), weights);
      for (int k = 0; k < kSlots; ++k) keep(in.slots[k], slots[k]);
      return;
    }
    ForEachRange(context, in.weight.size, kTaskSize, [&](int64_t begin, int64_t end) {
      this->Advance(in, begin, end, [=](int64_t i, Vec weight, const Vec* next, auto lanes) {
        Store(weights + i, weight, lanes);
        for (int k = 0; k < kSlots; ++k) Store(slots[k] + i, next[k], lanes);
      });
    });
  }
};

template <class Rule>
void AddRule(Registry& registry, const char* trial, const char* commit) {
  registry.Add<Trial<Rule>>({kTrainingDomain, trial, std::vector(4 + Rule::kSlots, kFloat32), {kFloat32}});
  registry.Add<Commit<Rule>>({kTrainingDomain, commit, std::vector(5 + Rule::kSlots, kFloat32),
                              std::vector(1 + Rule::kSlots, kFloat32)});
}

}  // namespace

void AddUpdates(Registry& registry) {
  AddRule<Momentum>(registry, "MomentumTrial", "MomentumCommit");
  AddRule<RmsProp>(registry, "RmsPropTrial", "RmsPropCommit");
  AddRule<Adam>(registry, "AdamTrial", "AdamCommit");
}

}  // namespace dragon::DRAGON_ISA
