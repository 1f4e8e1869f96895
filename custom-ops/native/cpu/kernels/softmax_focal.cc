// SoftmaxFocalLoss and its gradient, a tile of positions at a time. A tile stays in the cache between its
// passes, so memory sees one read of x and one write of dx.
#include "common/softmax_focal.h"

#include "cpu/kernels/loss.h"
#include "cpu/kernels/softmax.h"

namespace dragon::DRAGON_ISA {
namespace {

constexpr int64_t kWidestTile = 512;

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
      float* copy = exponentials_ + c * width;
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
      for (int32_t c = 0; c < channels; ++c, copy += width) {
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
      const float* exponentials = exponentials_ + c * width_;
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
  // exp(x - largest), in the order of x but without gaps.
  float* const exponentials_;
  // Per position: the largest logit, the sum of the exponentials, and the logit at the label.
  alignas(Vec) float largest_[kWidestTile], sum_[kWidestTile], picked_[kWidestTile];
  // Per position: dx = exponential * share - (c == label) * derivative.
  alignas(Vec) float derivative_[kWidestTile], share_[kWidestTile];
};

void RunSoftmaxFocal(const Context& context, const SoftmaxFocalProblem& problem) {
  const auto [outer, channels, inner] = problem.view;
  const LabelChannels labels = ReadLabels(context, problem);
  const double divisor = problem.outputs.Divisor(labels.positives);

  const int64_t positions = outer * inner, positions_in_line = inner == 1 ? outer : inner;
  const int64_t per_task = DivideUp(ItemsPerTask(channels), 16) * 16;
  const int64_t widest = std::min({per_task, kWidestTile, positions_in_line});
  const int64_t step = per_task > kWidestTile ? per_task / kWidestTile * kWidestTile : per_task;
  const double sum =
      SumOverRanges(context, positions, step, [&, channels = channels](int64_t begin, int64_t end) {
        const auto exponentials = Scratch<Vec>(DivideUp(channels * widest, kLanes));
        const Writer writer(positions * channels);
        double sum = 0;
        for (int64_t first = begin, width; first < end; first += width) {
          width = std::min({widest, end - first, positions_in_line - first % positions_in_line});
          sum +=
              Tile(problem, labels.channels.get(), first, width, reinterpret_cast<float*>(exponentials.get()))
                  .Run(divisor, writer);
        }
        return sum;
      });
  WriteLoss(problem.outputs, sum, divisor);
}

}  // namespace

void AddSoftmaxFocal(Registry& registry) { AddLoss<SoftmaxFocalOp, RunSoftmaxFocal>(registry); }

}  // namespace dragon::DRAGON_ISA
