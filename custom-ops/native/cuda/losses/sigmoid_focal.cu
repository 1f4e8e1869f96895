#include "common/losses/sigmoid_focal.h"
#include "cuda/kernels.h"
#include "cuda/losses/loss.cuh"

namespace dragon::cuda {
namespace {

// Packs run along memory in any layout. Each label is read once per channel, but from the cache.
__global__ void SigmoidFocal(const SigmoidFocalProblem p, const Tally tally, int64_t size) {
  TermSink sink(p.outputs, tally);
  ForEachPack(size, [&](Span span) {
    const Pack<float> x = Load(p.x, span), dy = sink.Arriving(span);
    Pack<float> terms{}, dx{};
    ForEachElement(p.view, span, [&](int lane, const Cursor& at) {
      const int32_t labelled = p.ChannelOf(p.labels[at.outer * p.view.inner + at.inner]);
      const Term<float> term = p.At(x[lane], labelled == at.channel);
      const bool counts = labelled >= kNoChannel;
      terms[lane] = counts ? term.value : WithoutLabel(labelled);
      dx[lane] = counts ? dy[lane] * term.derivative : WithoutLabel(labelled);
    });
    sink.Put(span, terms);
    if (p.outputs.dx) Store(p.outputs.dx, span, dx);
  });
  sink.Close();
}

void RunSigmoidFocal(Stream& stream, const SigmoidFocalProblem& problem) {
  const int64_t size = problem.view.outer * problem.view.channels * problem.view.inner;
  RunLoss(stream, SigmoidFocal, PacksIn(size), problem, CountPositives(stream, problem), size);
}

}  // namespace

void AddSigmoidFocal(Registry& registry) { AddLoss<SigmoidFocalOp, RunSigmoidFocal>(registry); }

}  // namespace dragon::cuda
