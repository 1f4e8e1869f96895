// SigmoidFocalLoss and its gradient in one pass over memory. Each block of logits first learns its roles from
// the labels, so that the costly maths runs on full vectors in any layout.
#include "common/losses/sigmoid_focal.h"

#include "cpu/losses/loss.h"

namespace dragon::DRAGON_ISA {
namespace {

// A logit's role is this, kNoChannel for a negative, or kIgnoredLabel.
constexpr int32_t kPositive = 0;

DRAGON_INLINE Ints RolesOf(Ints labelled, Ints channel) {
  const Ints other = labelled < kNoChannel ? labelled : kNoChannel;
  return labelled == channel ? kPositive : other;
}

// Fills the roles of `count` logits from `begin` on, and up to a vector more.
void FindRoles(AxisView view, const int32_t* labelled, int64_t begin, int64_t count, int32_t* roles) {
  int64_t i = begin % view.inner;
  int32_t c = begin / view.inner % view.channels;
  labelled += begin / view.inner / view.channels * view.inner;

  if (view.inner == 1) {
    for (int64_t run; count > 0; count -= run, roles += run, c = 0, ++labelled) {
      run = std::min(view.channels - c, count);
      for (int32_t k = 0; k < run; k += kLanes)
        Store(roles + k, RolesOf(Ints{} + *labelled, LaneNumbers() + (c + k)));
    }
    return;
  }
  for (int64_t run; count > 0; count -= run, roles += run, i = 0) {
    run = std::min(view.inner - i, count);
    for (int32_t k = 0; k < run; k += kLanes) Store(roles + k, RolesOf(Load(labelled + i + k), Ints{} + c));
    if (++c < view.channels) continue;
    c = 0;
    labelled += view.inner;
  }
}

double SigmoidFocalBlock(const SigmoidFocalProblem p, const int32_t* labelled, double divisor, int64_t begin,
                         int64_t end, const Writer& writer) {
  alignas(Vec) int32_t roles[kTermsPerBlock + kLanes];
  FindRoles(p.view, labelled, begin, end - begin, roles);

  TermSink sink(p.outputs, divisor);
  ForEachVector(end - begin, [&](int64_t offset, auto lanes) {
    const int64_t i = begin + offset;
    const Ints role = Load(roles + offset);
    const Term<Vec> term = p.At(LoadInOrder(p.x + i, lanes), role == kPositive);
    const Vec dy = sink.Put(i, Select(role == kIgnoredLabel, 0.0f, term.value), lanes);
    if (p.outputs.dx)
      writer.Write(p.outputs.dx + i, Select(role == kIgnoredLabel, 0.0f, dy * term.derivative), lanes);
  });
  return sink.Sum();
}

void RunSigmoidFocal(const Context& context, const SigmoidFocalProblem& problem) {
  const LabelChannels labels = ReadLabels(context, problem);
  const double divisor = problem.outputs.Divisor(labels.positives);
  const int64_t size = problem.view.outer * problem.view.channels * problem.view.inner;
  const double sum = SumOverBlocks(context, size, [&](int64_t begin, int64_t end, const Writer& writer) {
    return SigmoidFocalBlock(problem, labels.channels.get(), divisor, begin, end, writer);
  });
  WriteLoss(problem.outputs, sum, divisor);
}

}  // namespace

void AddSigmoidFocal(Registry& registry) { AddLoss<SigmoidFocalOp, RunSigmoidFocal>(registry); }

}  // namespace dragon::DRAGON_ISA
