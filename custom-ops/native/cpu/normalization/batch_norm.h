// The steps of SyncBatchNorm and of its gradient, for ChannelPass. Element is float or Half.
#pragma once

#include "common/layers/batch_norm.h"
#include "cpu/normalization/channel_pass.h"

namespace dragon::DRAGON_ISA {

template <class T>
struct Centre {
  T value;
};

// From the sums of x - centre and of its square.
inline Moments MomentsAround(double centre, double count, SumPair powers) {
  const double shift = powers.first / count;
  return {count, centre + shift, std::max(powers.second - shift * powers.first, 0.0)};
}

// One reading, which sums around the mean of a few rows. Where that is far off, digits cancel, and a second
// reading sums around the mean that the first has found.
template <class Element>
std::vector<Moments> ColumnMoments(const Context& context, const Columns& shape, const Element* x) {
  std::vector<Moments> moments(shape.Count());
  if (shape.rows == 0) return moments;
  std::vector<Centre<float>> centres(shape.Count());
  const int64_t probes = std::min<int64_t>(shape.rows, 13);
  for (int64_t sample = 0; sample < shape.samples; ++sample) {
    ForEachVector(shape.columns, [&](int64_t column, auto lanes) {
      const auto probe = [&](int64_t i) {
        const int64_t row = sample * shape.rows + (2 * i + 1) * shape.rows / (2 * probes);
        return Load(x + row * shape.columns + column, lanes);
      };
      Vec offsets = 0.0f;
      for (int64_t i = 1; i < probes; ++i) offsets += probe(i) - probe(0);
      Store(&centres[sample * shape.columns + column].value, probe(0) + offsets / static_cast<float>(probes),
            lanes);
    });
  }
  for (int reading = 0; reading < 2; ++reading) {
    const auto sums =
        SumColumns(context, shape, centres, [x](const Centre<Vec>& centre, int64_t i, auto lanes) {
          const Vec centred = Load(x + i, lanes) - centre.value;
          return VecPair{centred, centred * centred};
        });
    bool cancelled = false;
    for (size_t i = 0; i < sums.size(); ++i) {
      moments[i] = MomentsAround(centres[i].value, shape.rows, sums[i]);
      cancelled |= sums[i].second > 8 * moments[i].squares;
      centres[i].value = moments[i].mean;
    }
    if (!cancelled) break;
  }
  return moments;
}

template <class Element>
struct BatchNormSteps {
  using Part = Moments;
  template <class T>
  using Map = Normalization<T>;

  explicit BatchNormSteps(const BatchNormProblem& problem)
      : problem(problem), x(static_cast<const Element*>(problem.x)), y(static_cast<Element*>(problem.y)) {}

  // The first reading finds a rough mean. The second sums around it, and so also corrects it.
  Moments Reduce(const Runs& runs, int64_t) const {
    const int64_t count = runs.count * runs.length;
    const float centre =
        SumRuns(runs, [&](int64_t i, auto lanes) { return VecPair{Load(x + i, lanes)}; }).first / count;
    return MomentsAround(centre, count, SumRuns(runs, [&](int64_t i, auto lanes) {
                           FetchAhead(i, problem.view.inner);
                           return Powers(i, centre, lanes);
                         }));
  }

  std::vector<Moments> Reduce(const Context& context, const Columns& shape) const {
    return ColumnMoments(context, shape, x);
  }

  Map<float> Finish(int64_t c, const Moments&, const Moments& all) const { return problem.Finish(c, all); }

  template <class Lanes>
  DRAGON_INLINE void Apply(const Map<Vec>& map, int64_t i, Lanes lanes, const Writer& writer) const {
    writer.Write(y + i, map.At(Load(x + i, lanes)), lanes);
  }

  DRAGON_INLINE void FetchAhead(int64_t i, int64_t distance) const { Prefetch(x + i, distance); }

  template <class Lanes>
  DRAGON_INLINE VecPair Powers(int64_t i, Vec centre, Lanes lanes) const {
    const Vec centred = Within(lanes, Load(x + i, lanes) - centre);
    return {centred, centred * centred};
  }

  const BatchNormProblem& problem;
  const Element* x;
  Element* y;
};

inline std::vector<GradientSums> AsGradientSums(const std::vector<SumPair>& pairs) {
  std::vector<GradientSums> sums(pairs.size());
  for (size_t i = 0; i < sums.size(); ++i) sums[i] = {pairs[i].first, pairs[i].second};
  return sums;
}

template <class Element>
struct BatchNormGradientSteps {
  using Part = GradientSums;
  template <class T>
  using Map = InputGradient<T>;

  explicit BatchNormGradientSteps(const BatchNormGradientProblem& problem)
      : problem(problem),
        dy(static_cast<const Element*>(problem.dy)),
        x(static_cast<const Element*>(problem.x)),
        dx(static_cast<Element*>(problem.dx)) {}

  GradientSums Reduce(const Runs& runs, int64_t c) const {
    const Vec mean = problem.StatisticsOf(c).mean;
    const SumPair sums = SumRuns(runs, [&](int64_t i, auto lanes) {
      FetchAhead(i, problem.view.inner);
      return Products(i, mean, lanes);
    });
    return {sums.first, sums.second};
  }

  std::vector<GradientSums> Reduce(const Context& context, const Columns& shape) const {
    std::vector<Centre<float>> means(shape.columns);
    for (int64_t i = 0; i < shape.columns; ++i)
      means[i] = {problem.StatisticsOf(i / problem.view.inner).mean};
    return AsGradientSums(
        SumColumns(context, shape, means, [*this](const Centre<Vec>& mean, int64_t i, auto lanes) {
          return this->Products(i, mean.value, lanes);
        }));
  }

  Map<float> Finish(int64_t c, const GradientSums& own, const GradientSums& all) const {
    return problem.Finish(c, own, all);
  }

  template <class Lanes>
  DRAGON_INLINE void Apply(const Map<Vec>& map, int64_t i, Lanes lanes, const Writer& writer) const {
    writer.Write(dx + i, map.At(Load(dy + i, lanes), Load(x + i, lanes)), lanes);
  }

  DRAGON_INLINE void FetchAhead(int64_t i, int64_t distance) const {
    Prefetch(dy + i, distance);
    Prefetch(x + i, distance);
  }

  template <class Lanes>
  DRAGON_INLINE VecPair Products(int64_t i, Vec mean, Lanes lanes) const {
    const Vec gradient = Load(dy + i, lanes);
    return {gradient, gradient * (Load(x + i, lanes) - mean)};
  }

  const BatchNormGradientProblem& problem;
  const Element *dy, *x;
  Element* dx;
};

}  // namespace dragon::DRAGON_ISA
