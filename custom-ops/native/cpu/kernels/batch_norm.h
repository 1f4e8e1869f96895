// The steps of SyncBatchNorm and of its gradient, for ChannelPass. Element is float or Half.
#pragma once

#include "common/batch_norm.h"
#include "cpu/kernels/channel_pass.h"

namespace dragon::DRAGON_ISA {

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
    return Around(centre, count, SumRuns(runs, [&](int64_t i, auto lanes) {
                    FetchAhead(i, problem.view.inner);
                    return Powers(i, centre, lanes);
                  }));
  }

  void Reduce(const Runs& runs, int64_t, Moments* parts) const {
    alignas(Vec) float centres[kMostColumns] = {};
    const ColumnSums rough(runs, [&](int64_t i, int64_t, auto lanes) { return VecPair{Load(x + i, lanes)}; });
    for (int64_t k = 0; k < runs.length; ++k) centres[k] = static_cast<float>(rough[k].first) / runs.count;
    const ColumnSums sums(runs, [&](int64_t i, int64_t k, auto lanes) {
      FetchAhead(i, runs.count * runs.stride);
      return Powers(i, Load(centres + k), lanes);
    });
    for (int64_t k = 0; k < runs.length; ++k) parts[k] = Around(centres[k], runs.count, sums[k]);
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

  static Moments Around(double centre, double count, SumPair powers) {
    const double shift = powers.first / count;
    return {count, centre + shift, std::max(powers.second - shift * powers.first, 0.0)};
  }

  const BatchNormProblem& problem;
  const Element* x;
  Element* y;
};

// Upstream is whatever reads like a pointer to dy.
template <class Element, class Upstream = const Element*>
struct BatchNormGradientSteps {
  using Part = GradientSums;
  template <class T>
  using Map = InputGradient<T>;

  explicit BatchNormGradientSteps(const BatchNormGradientProblem& problem)
      : BatchNormGradientSteps(problem, static_cast<const Element*>(problem.dy)) {}

  BatchNormGradientSteps(const BatchNormGradientProblem& problem, Upstream dy)
      : problem(problem),
        dy(dy),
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

  void Reduce(const Runs& runs, int64_t first, GradientSums* parts) const {
    alignas(Vec) float means[kMostColumns] = {};
    for (int64_t k = 0; k < runs.length; ++k)
      means[k] = problem.StatisticsOf((first + k) / problem.view.inner).mean;
    const ColumnSums sums(runs, [&](int64_t i, int64_t k, auto lanes) {
      FetchAhead(i, 4 * runs.stride);
      return Products(i, Load(means + k), lanes);
    });
    for (int64_t k = 0; k < runs.length; ++k) parts[k] = {sums[k].first, sums[k].second};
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
  Upstream dy;
  const Element* x;
  Element* dx;
};

}  // namespace dragon::DRAGON_ISA
