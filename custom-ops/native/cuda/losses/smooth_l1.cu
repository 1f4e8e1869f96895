#include "common/losses/smooth_l1.h"
#include "cuda/kernels.h"
#include "cuda/losses/loss.cuh"

namespace dragon::cuda {
namespace {

DRAGON_DEVICE Pack<float> LoadWeights(const Weights& weights, Span span) {
  return weights.per_element ? Load(weights.data, span) : Repeat(*weights.data);
}

__global__ void SmoothL1(const SmoothL1Problem p, const Tally tally) {
  TermSink sink(p.outputs, tally);
  ForEachPack(p.size, [&](Span span) {
    const Pack<float> x = Load(p.x, span), target = Load(p.target, span), dy = sink.Arriving(span);
    const Pack<float> inside = LoadWeights(p.inside, span), outside = LoadWeights(p.outside, span);
    Pack<float> terms{}, dx{};
    ForEachLane(span, [&](int lane) {
      const Term<float> term = p.At(x[lane], target[lane], inside[lane], outside[lane]);
      terms[lane] = term.value;
      dx[lane] = dy[lane] * term.derivative;
    });
    sink.Put(span, terms);
    if (p.outputs.dx) Store(p.outputs.dx, span, dx);
  });
  sink.Close();
}

void RunSmoothL1(Stream& stream, const SmoothL1Problem& problem) {
  RunLoss(stream, SmoothL1, PacksIn(problem.size), problem, nullptr);
}

}  // namespace

void AddSmoothL1(Registry& registry) { AddLoss<SmoothL1Op, RunSmoothL1>(registry); }

}  // namespace dragon::cuda
