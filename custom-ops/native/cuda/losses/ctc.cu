// CTCLoss and its gradient. A block walks one sequence through time with a thread for each state, and another
// walks it backwards meanwhile. As on the CPU, log-probabilities are float64 and their exponentials float32.
#include "common/losses/ctc.h"
#include "cuda/kernels.h"
#include "cuda/losses/loss.cuh"

namespace dragon::cuda {
namespace {

// Stands for log 0. It is finite, so that a difference of two is never NaN.
constexpr double kImpossible = -1e25;

// A label, or one of the blanks before, between and after them.
struct State {
  int32_t symbol;
  // The states of one symbol form a list, which one thread adds up in order. The last has a `next` of 0.
  int32_t next;
  bool is_first;
};

struct Lattice : CtcProblem {
  // The room for one sequence's states, and for its rows of `arrivals`.
  int64_t width, depth;
  // [batch]: how many states each sequence has, or 0 if it has a bad label.
  int32_t* counts;
  // [batch, width]
  State* states;
  // [steps, batch]: the log of each softmax denominator.
  double* log_sums;
  // [directions, batch, depth, width]. The backward direction counts steps and states from their ends.
  double* arrivals;

  // The log-probability of reaching each state after `step` steps, before it emits.
  DRAGON_DEVICE double* Arrivals(bool backward, int64_t sequence, int64_t step) const {
    return arrivals + ((backward * batch + sequence) * depth + step % depth) * width;
  }

  // A NaN stays one.
  DRAGON_DEVICE double Emission(int64_t row, int32_t symbol) const {
    const float value = x[row * classes + symbol];
    const double log_p = from_logits ? value - log_sums[row] : logf(value);
    return log_p < kImpossible ? kImpossible : log_p;
  }

  // A path ends in the last label or the last blank: the two ways into that blank.
  DRAGON_DEVICE double LogLikelihood(int64_t sequence) const {
    return counts[sequence] ? Arrivals(false, sequence, steps)[counts[sequence] - 1] : nanf("");
  }
};

DRAGON_DEVICE bool IsImpossible(double log_likelihood) { return log_likelihood < kImpossible / 2; }

__global__ void SpellStates(const Lattice p) {
  ForEachIndex(p.batch * p.width, [&](int64_t i) {
    const int64_t sequence = i / p.width, first = sequence * p.longest;
    const auto s = static_cast<int32_t>(i % p.width);
    const int64_t symbol = s % 2 ? p.labels[first + s / 2] : p.blank;
    State state{static_cast<int32_t>(symbol), 0, s % 2 || s == 0};
    int32_t count = 1;
    bool sound = true;
    for (; count < p.width; count += 2) {
      const int64_t label = p.labels[first + count / 2];
      if (label == p.padding_mask) break;
      sound &= label >= 0 && label < p.classes && label != p.blank;
      if (label == symbol && count < s) state.is_first = false;
      if (label == symbol && count > s && !state.next) state.next = count;
    }
    if (s % 2 == 0 && s + 2 < count) state.next = s + 2;
    p.states[i] = state;
    if (s == 0) p.counts[sequence] = sound ? count : 0;
  });
}

// A warp for each row of logits.
__global__ void Normalize(const Lattice p) {
  const int lane = threadIdx.x % kWarpSize;
  for (int64_t row = ThreadInGrid() / kWarpSize; row < p.steps * p.batch; row += GridSize() / kWarpSize) {
    const float* x = p.x + row * p.classes;
    float largest = -INFINITY, sum = 0;
    for (int64_t c = lane; c < p.classes; c += kWarpSize) largest = Max(x[c], largest);
    largest = ReduceInWarp(largest, [](float a, float b) { return Max(a, b); });
    for (int64_t c = lane; c < p.classes; c += kWarpSize) sum += Exp(x[c] - largest);
    sum = ReduceInWarp(sum, Plus());
    if (lane == 0) p.log_sums[row] = double{largest} + Log(sum);
  }
}

DRAGON_DEVICE double LogSumExp(double a, double b, double c) {
  const double largest = fmax(fmax(a, b), c);
  return largest + Log(Exp(a - largest) + Exp(b - largest) + Exp(c - largest));
}

__global__ void Walk(const Lattice p) {
  const int64_t sequence = blockIdx.x % p.batch;
  const bool backward = blockIdx.x >= p.batch;
  const int count = p.counts[sequence];
  const auto symbol_of = [&](int s) {
    return p.states[sequence * p.width + (backward ? count - 1 - s : s)].symbol;
  };

  for (int s = threadIdx.x; s < count; s += kBlockSize)
    p.Arrivals(backward, sequence, 0)[s] = s < 2 ? 0 : kImpossible;
  for (int64_t step = 0; step < p.steps; ++step) {
    __syncthreads();
    const int64_t row = (backward ? p.steps - 1 - step : step) * p.batch + sequence;
    const double* before = p.Arrivals(backward, sequence, step);
    double* after = p.Arrivals(backward, sequence, step + 1);
    const auto leaving = [&](int s) { return before[s] + p.Emission(row, symbol_of(s)); };
    for (int s = threadIdx.x; s < count; s += kBlockSize) {
      // Only a change of label may skip the blank.
      const bool skips = s >= 2 && symbol_of(s) != symbol_of(s - 2);
      after[s] =
          LogSumExp(leaving(s), s >= 1 ? leaving(s - 1) : kImpossible, skips ? leaving(s - 2) : kImpossible);
    }
  }
}

__global__ void AddLosses(const Lattice p) {
  double sum = 0;
  ForEachIndex(p.batch, [&](int64_t sequence) {
    const double log_likelihood = p.LogLikelihood(sequence);
    sum += IsImpossible(log_likelihood) ? INFINITY : -log_likelihood;
  });
  sum = ReduceInBlock(sum, Plus());
  if (threadIdx.x == 0) *p.outputs.loss = static_cast<float>(sum);
}

// The part of the gradient that every class has: the softmax, or 0 when x holds probabilities.
__global__ void StartGradient(const Lattice p) {
  ForEachIndex(p.steps * p.batch * p.classes, [&](int64_t i) {
    const int64_t row = i / p.classes;
    const double log_likelihood = p.LogLikelihood(row % p.batch);
    const float softmax = p.from_logits && !IsImpossible(log_likelihood) ? Exp(p.x[i] - p.log_sums[row]) : 0;
    p.outputs.dx[i] = log_likelihood == log_likelihood ? *p.outputs.dy * softmax : nanf("");
  });
}

// By a logit, the share of all paths that pass through its states. By a probability, that share without the
// probability itself, which holds where it is 0.
__global__ void SubtractShares(const Lattice p) {
  ForEachIndex(p.steps * p.batch * p.width, [&](int64_t i) {
    const int64_t row = i / p.width, step = row / p.batch, sequence = row % p.batch;
    const State* states = p.states + sequence * p.width;
    const int count = p.counts[sequence];
    int s = static_cast<int>(i % p.width);
    if (s >= count || !states[s].is_first) return;
    const double log_likelihood = p.LogLikelihood(sequence);
    if (IsImpossible(log_likelihood)) return;

    const int32_t symbol = states[s].symbol;
    const double offset = (p.from_logits ? p.Emission(row, symbol) : 0) - log_likelihood;
    const double *before = p.Arrivals(false, sequence, step),
                 *after = p.Arrivals(true, sequence, p.steps - 1 - step);
    float share = 0;
    do {
      share += expf(before[s] + after[count - 1 - s] + offset);
    } while ((s = states[s].next));
    p.outputs.dx[row * p.classes + symbol] -= *p.outputs.dy * share;
  });
}

void RunCtc(Stream& stream, const CtcProblem& p) {
  if (p.longest > INT32_MAX / 4) Fail("labels has rows of ", p.longest, "; the limit is ", INT32_MAX / 4);
  // Only the gradient needs past steps, and the walk backwards.
  const int64_t rows = p.steps * p.batch, width = 2 * p.longest + 1;
  const int64_t depth = p.outputs.dx ? p.steps + 1 : 2, walks = (p.outputs.dx ? 2 : 1) * p.batch;
  const Lattice lattice{p,
                        width,
                        depth,
                        stream.Scratch<int32_t>(p.batch),
                        stream.Scratch<State>(p.batch * width),
                        stream.Scratch<double>(rows),
                        stream.Scratch<double>(walks * depth * width)};
  stream.Launch(SpellStates, BlocksFor(p.batch * width), lattice);
  if (p.from_logits) stream.Launch(Normalize, BlocksFor(rows * kWarpSize), lattice);
  stream.Launch(Walk, walks, lattice);
  stream.Launch(AddLosses, 1, lattice);
  if (!p.outputs.dx) return;
  stream.Launch(StartGradient, BlocksFor(rows * p.classes), lattice);
  stream.Launch(SubtractShares, BlocksFor(rows * width), lattice);
}

}  // namespace

void AddCtc(Registry& registry) { AddLoss<CtcOp, RunCtc>(registry); }

}  // namespace dragon::cuda
