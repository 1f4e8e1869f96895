// CTCLoss and its gradient: the forward-backward recursion over each sequence, in log space.
// Log-probabilities grow with the length, so they are kept in float64; the exponentials of their differences
// are float32 vectors.
#include "common/losses/ctc.h"

#include "cpu/losses/loss.h"
#include "cpu/losses/softmax.h"

namespace dragon::DRAGON_ISA {
namespace {

// Stands for log 0. It is finite, so that a difference of two is never NaN.
constexpr double kImpossible = -1e25;

// Adds up the ways into each state: from itself, from the one before, and over a blank between unequal
// labels.
class Transitions {
 public:
  // `direction` is 1 forward in time and -1 backward.
  Transitions(const std::vector<int32_t>& states, int direction)
      : count_(states.size()), direction_(direction), skip_(count_, kImpossible), gaps_(3 * count_) {
    for (int64_t s = 0; s < count_; ++s) {
      const int64_t source = s - 2 * direction;
      if (source >= 0 && source < count_ && states[source] != states[s]) skip_[s] = 0;
    }
  }

  // `from` must have two impossible states on either side.
  void Step(const double* __restrict from, double* __restrict to) {
    const int64_t count = count_, direction = direction_;
    const double* skip = skip_.data();
    float *stay = gaps_.data(), *move = stay + count, *jump = move + count;
    for (int64_t s = 0; s < count; ++s) {
      const double a = from[s], b = from[s - direction], c = from[s - 2 * direction] + skip[s];
      const double largest = to[s] = std::max(std::max(a, b), c);
      stay[s] = a - largest;
      move[s] = b - largest;
      jump[s] = c - largest;
    }
    ForEachVector(count, [&](int64_t s, auto lanes) {
      Store(stay + s,
            Log(Exp(Load(stay + s, lanes)) + Exp(Load(move + s, lanes)) + Exp(Load(jump + s, lanes))), lanes);
    });
    for (int64_t s = 0; s < count; ++s) to[s] += stay[s];
  }

 private:
  const int64_t count_, direction_;
  std::vector<double> skip_;
  std::vector<float> gaps_;
};

class Sequence {
 public:
  Sequence(const CtcProblem& problem, int64_t index)
      : p_(problem),
        index_(index),
        states_(problem.StatesOf(index)),
        count_(states_.size()),
        log_sums_(p_.steps),
        arrivals_(Scratch<double>((p_.outputs.dx ? p_.steps + 1 : 1) * count_)),
        padded_(count_ + 4) {}

  // Returns the loss, and writes this sequence's part of the gradient if there is one.
  double Run() {
    const double log_likelihood = Forward();
    const bool aligned = !(log_likelihood < kImpossible / 2);
    if (p_.outputs.dx && aligned) Backward(log_likelihood);
    for (int64_t t = 0; p_.outputs.dx && !aligned && t < p_.steps; ++t)
      std::fill_n(p_.outputs.dx + Row(t), p_.classes, 0);
    return aligned ? -log_likelihood : INFINITY;
  }

 private:
  int64_t Row(int64_t t) const { return (t * p_.batch + index_) * p_.classes; }

  // The log-probability of reaching each state at step t, before it emits. Only the gradient needs past
  // steps.
  double* Arrivals(int64_t t) const { return &arrivals_[p_.outputs.dx ? t * count_ : 0]; }

  // Returns paths that so far all stand in one state.
  double* StartAt(int64_t state) {
    std::fill(padded_.begin(), padded_.end(), kImpossible);
    padded_[2 + state] = 0;
    return &padded_[2];
  }

  // Leaves dy * softmax in the gradient, or 0 when x holds probabilities.
  void Normalize(int64_t t) {
    float* dx = p_.outputs.dx ? p_.outputs.dx + Row(t) : nullptr;
    if (!p_.from_logits) {
      if (dx) std::fill_n(dx, p_.classes, 0);
      return;
    }
    const float largest = MaxOfRow(p_.x + Row(t), p_.classes);
    const float sum = SumOfExponentials(p_.x + Row(t), p_.classes, largest, dx);
    log_sums_[t] = largest + std::log(double{sum});
    if (!dx) return;
    const Vec share = *p_.outputs.dy / sum;
    ForEachVector(p_.classes,
                  [&](int64_t c, auto lanes) { Store(dx + c, Load(dx + c, lanes) * share, lanes); });
  }

  void Emit(int64_t t, const double* arrivals, double* paths) const {
    const float* x = p_.x + Row(t);
    for (int64_t s = 0; s < count_; ++s) {
      const double log_p = p_.from_logits ? x[states_[s]] - log_sums_[t] : std::log(x[states_[s]]);
      paths[s] = arrivals[s] + std::max(log_p, kImpossible);
    }
  }

  double Forward() {
    Transitions transitions(states_, 1);
    double* paths = StartAt(0);
    for (int64_t t = 0; t < p_.steps; ++t) {
      Normalize(t);
      transitions.Step(paths, Arrivals(t));
      Emit(t, Arrivals(t), paths);
    }
    // A path ends in the last label or the last blank: the two ways into that blank.
    transitions.Step(paths, Arrivals(p_.steps));
    return Arrivals(p_.steps)[count_ - 1];
  }

  void Backward(double log_likelihood) {
    Transitions transitions(states_, -1);
    std::vector<double> departures(count_);
    std::vector<float> slopes(count_);
    double* paths = StartAt(count_ - 1);
    for (int64_t t = p_.steps - 1; t >= 0; --t) {
      transitions.Step(paths, departures.data());
      Emit(t, departures.data(), paths);
      FindSlopes(Arrivals(t), p_.from_logits ? paths : departures.data(), log_likelihood, slopes.data());
      float* dx = p_.outputs.dx + Row(t);
      for (int64_t s = 0; s < count_; ++s) dx[states_[s]] -= *p_.outputs.dy * slopes[s];
    }
  }

  // By a logit, the share of all paths that pass through each state. By a probability, that share without the
  // probability itself, which holds where it is 0 but can be too large for the vector Exp.
  void FindSlopes(const double* before, const double* after, double log_likelihood, float* slopes) const {
    if (!p_.from_logits) {
      for (int64_t s = 0; s < count_; ++s) slopes[s] = std::exp(before[s] + after[s] - log_likelihood);
      return;
    }
    for (int64_t s = 0; s < count_; ++s) slopes[s] = before[s] + after[s] - log_likelihood;
    ForEachVector(count_,
                  [&](int64_t s, auto lanes) { Store(slopes + s, Exp(Load(slopes + s, lanes)), lanes); });
  }

  const CtcProblem& p_;
  const int64_t index_;
  const std::vector<int32_t> states_;
  const int64_t count_;
  // The log of each step's softmax denominator.
  std::vector<double> log_sums_;
  const std::unique_ptr<double[]> arrivals_;
  std::vector<double> padded_;
};

void RunCtc(const Context& context, const CtcProblem& problem) {
  const double sum = SumOverRanges(context, problem.batch, 1,
                                   [&](int64_t index, int64_t) { return Sequence(problem, index).Run(); });
  WriteLoss(problem.outputs, sum, 1);
}

}  // namespace

void AddCtc(Registry& registry) { AddLoss<CtcOp, RunCtc>(registry); }

}  // namespace dragon::DRAGON_ISA
