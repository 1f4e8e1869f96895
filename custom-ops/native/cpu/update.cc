#include "common/update.h"

#include "cpu/simd/memory.h"
#include "cpu/tasks.h"

namespace dragon::DRAGON_ISA {
namespace {

// Calls take(index, new weight, new slots, lanes) for each vector of a range. The operands are copies, which
// no store can alias.
template <class Rule, class Take>
DRAGON_INLINE void Advance(const Update<Rule> update, const UpdateInputs<Rule::kSlots> in, int64_t begin,
                           int64_t end, const Take& take) {
  ForEachVector(
      end - begin, [&, update, in, rate = *in.rate, correction = *in.correction](int64_t offset, auto lanes) {
        const int64_t i = begin + offset;
        const Vec old = LoadInOrder(in.weight + i, lanes);
        Vec slots[Rule::kSlots];
        for (int k = 0; k < Rule::kSlots; ++k) slots[k] = LoadInOrder(in.slots[k] + i, lanes);
        take(i, update.Next(old, LoadInOrder(in.gradient + i, lanes), slots, rate, correction), slots, lanes);
      });
}

template <class Rule>
struct Trial : Update<Rule> {
  using Update<Rule>::Update;

  void Compute(const Context& context) const {
    const UpdateInputs<Rule::kSlots> in(context);
    *context.Output<float>(0,
                           {1}) = SumOverRanges(context, in.size, kTaskSize, [&](int64_t begin, int64_t end) {
      Vec witness = 0.0f;
      Advance(*this, in, begin, end,
              [&](int64_t, Vec weight, const Vec*, auto lanes) { witness += Within(lanes, weight * 0.0f); });
      return SumOfLanes(witness);
    });
  }
};

template <class Rule>
struct Commit : Update<Rule> {
  using Update<Rule>::Update;
  static constexpr int kSlots = Rule::kSlots;

  void Compute(const Context& context) const {
    const UpdateInputs<kSlots> in(context);
    const CommitTensors<kSlots> out(context);
    if (!out.IsAccepted()) {
      const auto keep = [&](const float* from, float* to) {
        if (from != to) std::copy_n(from, in.size, to);
      };
      keep(in.weight, out.weight);
      for (int k = 0; k < kSlots; ++k) keep(in.slots[k], out.slots[k]);
      return;
    }
    ForEachRange(context, in.size, kTaskSize, [&](int64_t begin, int64_t end) {
      Advance(*this, in, begin, end, [out](int64_t i, Vec weight, const Vec* next, auto lanes) {
        Store(out.weight + i, weight, lanes);
        for (int k = 0; k < kSlots; ++k) Store(out.slots[k] + i, next[k], lanes);
      });
    });
  }
};

}  // namespace

void AddUpdates(Registry& registry) { AddUpdateRules<Trial, Commit>(registry); }

}  // namespace dragon::DRAGON_ISA
