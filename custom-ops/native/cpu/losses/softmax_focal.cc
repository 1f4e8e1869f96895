// SoftmaxFocalLoss and its gradient, a tile of positions at a time. A tile stays in the cache between its
// passes, so memory sees one read of x and one write of dx.
#include "common/losses/softmax_focal.h"

#include "cpu/losses/loss.h"
#include "cpu/losses/softmax.h"

namespace dragon::DRAGON_ISA {
namespace {

constexpr int64_t kWidestTile = 128;

// Rows a power of two apart would compete for the same cache sets.
constexpr int64_t PitchOf(int64_t width) { return width == kWidestTile ? width + kLineFloats : width; }

// `width` positions in a row, with all their channels. Where `inner` is above 1 they share an outer index.
class Tile {
 public:
  Tile(const SoftmaxFocalProblem& problem, const int32_t* labelled, int64_t first, int64_t width,
       float* exponentials)
      : p_(problem),
        first_(first),
        width_(width),
        start_(first / p_.view.inner * p_.view.channels * p_.view.inner + first % p_.view.inner),
        labelled_(labelled + first),
        exponentials_(exponentials) {}

  // Returns the sum of the terms.
  double Run(double divisor, const Writer& writer) {
    const bool channels_last = p_.view.inner == 1;
    channels_last ? ScanRows() : ScanPlanes();
    const double sum = WriteTerms(divisor);
    if (p_.outputs.dx) channels_last ? WriteGradientRows() : WriteGradientPlanes(writer);
    return sum;
  }

 private:
  // Channels last: vectors run along the channels of one position.
  void ScanRows() {
    const int64_t channels = p_.view.channels;
    const float* x = p_.x + start_;
    for (int64_t i = 0; i < width_; ++i) largest_[i] = MaxOfRow(x + i * channels, channels);
    for (int64_t i = 0; i < width_; ++i) {
      for (int64_t c = 0; c < channels; c += kLineFloats) Prefetch(x + i * channels + c, width_ * channels);
      float* exponentials = p_.outputs.dx ? exponentials_ + i * channels : nullptr;
      sum_[i] = SumOfExponentials(x + i * channels, channels, largest_[i], exponentials);
      picked_[i] = labelled_[i] >= 0 ? x[i * channels + labelled_[i]] : 0;
    }
  }

  void WriteGradientRows() const {
    const int64_t channels = p_.view.channels;
    for (int64_t i = 0; i < width_; ++i) {
      const float* exponentials = exponentials_ + i * channels;
      float* dx = p_.outputs.dx + start_ + i * channels;
      const Vec share = share_[i], derivative = derivative_[i];
      const int32_t label = labelled_[i];
      ForEachVector(channels, [&](int32_t c, auto lanes) {
        Store(dx + c,
              Load(exponentials + c, lanes) * share - Select(LaneNumbers() + c == label, derivative, 0.0f),
              lanes);
      });
    }
  }

  // Otherwise: vectors run along the positions of one channel.
  void ScanPlanes() {
    const int64_t channels = p_.view.channels, width = width_;
    ForEachVector(width, [&](int64_t i, auto) { Store(largest_ + i, -INFINITY); });
    for (int32_t c = 0; c < channels; ++c) {
      const float* x = p_.x + start_ + c * p_.view.inner;
      float* copy = exponentials_ + c * PitchOf(width);
      ForEachVector(width, [&](int64_t i, auto lanes) {
        const Vec logits = Load(x + i, lanes);
        Store(copy + i, logits, lanes);
        Store(largest_ + i, Max(Load(largest_ + i), logits));
      });
    }
    ForEachVector(width, [&](int64_t i, auto lanes) {
      const Vec largest = Load(largest_ + i);
      const Ints label = Load(labelled_ + i);
      Vec sum = 0.0f, picked = 0.0f;
      float* copy = exponentials_ + i;
      for (int32_t c = 0; c < channels; ++c, copy += PitchOf(width)) {
        // The next tile arrives while this one is computed.
        Prefetch(p_.x + start_ + c * p_.view.inner + i, width);
        const Vec logits = Load(copy, lanes), exponential = Exp(logits - largest);
        picked = Select(label == c, logits, picked);
        sum += exponential;
        Store(copy, exponential, lanes);
      }
      Store(sum_ + i, sum);
      Store(picked_ + i, picked);
    });
  }

  void WriteGradientPlanes(const Writer& writer) const {
    for (int32_t c = 0; c < p_.view.channels; ++c) {
      const float* exponentials = exponentials_ + c * PitchOf(width_);
      float* dx = p_.outputs.dx + start_ + c * p_.view.inner;
      ForEachVector(width_, [&](int64_t i, auto lanes) {
        const Vec at_label = Select(Load(labelled_ + i) == c, Load(derivative_ + i), 0.0f);
        writer.Write(dx + i, Load(exponentials + i, lanes) * Load(share_ + i) - at_label, lanes);
      });
    }
  }

  double WriteTerms(double divisor) {
    const int32_t last_negative = std::clamp<int64_t>(p_.neg_id, -1, INT32_MAX);
    TermSink sink(p_.outputs, divisor);
    ForEachVector(width_, [&](int64_t i, auto lanes) {
      const Ints label = Load(labelled_ + i);
      const Vec sum = Load(sum_ + i, lanes);
      const Vec log_p = Load(picked_ + i, lanes) - Load(largest_ + i, lanes) - Log(sum);
      const Term<Vec> term = p_.At(log_p, label > last_negative);
      const Vec dy = sink.Put(first_ + i, Select(label < 0, 0.0f, term.value), lanes);
      const Vec derivative = Select(label < 0, 0.0f, dy * term.derivative);
      Store(derivative_ + i, derivative);
      Store(share_ + i, derivative / sum);
    });
    return sink.Sum();
  }

  const SoftmaxFocalProblem p_;
  const int64_t first_, width_;
  // Where the tile begins in x.
  const int64_t start_;
  const int32_t* const labelled_;
  // exp(x - largest), in the order of x.
  float* const exponentials_;
  // Per position: the largest logit, the sum of the exponentials, and the logit at the label.
  alignas(Vec) float largest_[kWidestTile], sum_[kWidestTile], picked_[kWidestTile];
  // Per position: dx = exponential * share - (c == label) * derivative.
  alignas(Vec) float derivative_[kWidestTile], share_[kWidestTile];
};

double RunTiles(const SoftmaxFocalProblem& problem, const int32_t* labelled, double divisor, int64_t begin,
                int64_t end) {
  const auto [outer, channels, inner] = problem.view;
  const int64_t line = inner == 1 ? outer : inner;
  const int64_t widest = std::min({kWidestTile, line, end - begin});
  // Vectors, for their alignment.
  const auto scratch = Scratch<Vec>(DivideUp(channels * PitchOf(widest), kLanes));
  const Writer writer(outer * channels * inner);
  double sum = 0;
  for (int64_t first = begin, width; first < end; first += width) {
    width = std::min({widest, end - first, line - first % line});
    sum +=
        Tile(problem, labelled, first, width, reinterpret_cast<float*>(scratch.get())).Run(divisor, writer);
  }
  return sum;
}

void RunSoftmaxFocal(const Context& context, const SoftmaxFocalProblem& problem) {
  const LabelChannels labels = ReadLabels(context, problem);
  const double divisor = problem.outputs.Divisor(labels.positives);
  const int64_t positions = problem.view.outer * problem.view.inner;
  const int64_t step = DivideUp(ItemsPerTask(problem.view.channels), kLineFloats) * kLineFloats;
  const double sum = SumOverRanges(context, positions, step, [&](int64_t begin, int64_t end) {
    return RunTiles(problem, labels.channels.get(), divisor, begin, end);
  });
  WriteLoss(problem.outputs, sum, divisor);
}

}  // namespace

void AddSoftmaxFocal(Registry& registry) { AddLoss<SoftmaxFocalOp, RunSoftmaxFocal>(registry); }

}  // namespace dragon::DRAGON_ISA
