// SmoothL1Loss and its gradient in one pass over memory.
#include "common/losses/smooth_l1.h"

#include "cpu/losses/loss.h"

namespace dragon::DRAGON_ISA {
namespace {

template <class Lanes>
DRAGON_INLINE Vec LoadWeights(Weights weights, int64_t index, Lanes lanes) {
  return weights.per_element ? LoadInOrder(weights.data + index, lanes) : Vec(*weights.data);
}

double SmoothL1Block(const SmoothL1Problem p, double divisor, int64_t begin, int64_t end,
                     const Writer& writer) {
  TermSink sink(p.outputs, divisor);
  ForEachVector(end - begin, [&](int64_t offset, auto lanes) {
    const int64_t i = begin + offset;
    const Term<Vec> term = p.At(LoadInOrder(p.x + i, lanes), LoadInOrder(p.target + i, lanes),
                                LoadWeights(p.inside, i, lanes), LoadWeights(p.outside, i, lanes));
    const Vec dy = sink.Put(i, term.value, lanes);
    if (p.outputs.dx) writer.Write(p.outputs.dx + i, dy * term.derivative, lanes);
  });
  return sink.Sum();
}

void RunSmoothL1(const Context& context, const SmoothL1Problem& problem) {
  const double divisor = problem.outputs.Divisor(0);
  const double sum =
      SumOverBlocks(context, problem.size, [&](int64_t begin, int64_t end, const Writer& writer) {
        return SmoothL1Block(problem, divisor, begin, end, writer);
      });
  WriteLoss(problem.outputs, sum, divisor);
}

}  // namespace

void AddSmoothL1(Registry& registry) { AddLoss<SmoothL1Op, RunSmoothL1>(registry); }

}  // namespace dragon::DRAGON_ISA
