// Linear maps that act on each spatial axis by itself, with the channels last: average pooling and resizing.
// The gradient of one is another.
#include "common/shapes.h"
#include "cpu/simd/memory.h"
#include "cpu/tasks.h"
#include "cpu/windows/window.h"
#include "ort/registry.h"

namespace dragon::DRAGON_ISA {
namespace {

struct Term {
  int64_t source;
  float weight;
};

// One axis: for each result, the terms of its sum.
struct Band {
  int64_t sources = 1;
  std::vector<std::vector<Term>> results = {{{0, 1.0f}}};

  int64_t size() const { return results.size(); }

  Band Transposed() const {
    Band band{size(), std::vector<std::vector<Term>>(sources)};
    for (int64_t i = 0; i < size(); ++i) {
      for (const Term term : results[i]) band.results[term.source].push_back({i, term.weight});
    }
    return band;
  }
};

// A map from images of shape `from` to those of shape `to`.
struct Resampling {
  Dims from, to;
  std::array<Band, 3> bands;

  Resampling Transposed() const {
    return {to, from, {bands[0].Transposed(), bands[1].Transposed(), bands[2].Transposed()}};
  }

  // From input 0 to output 0.
  void Run(const Context& context) const {
    const float* x = FloatInput(context, 0, "the first input", from);
    float* y = context.Output<float>(0, to);
    const Band &depth = bands[0], &rows = bands[1], &columns = bands[2];
    const int64_t channels = to.back(), line_size = columns.size() * channels;
    ForEachRange(context, to[0] * depth.size() * rows.size(), ItemsPerTask(line_size),
                 [&](int64_t begin, int64_t end) {
                   std::vector<Term> lines, terms;
                   for (int64_t line = begin; line < end; ++line) {
                     const int64_t plane = line / rows.size();
                     lines.clear();
                     for (const Term z : depth.results[plane % depth.size()]) {
                       const int64_t first_row =
                           (plane / depth.size() * depth.sources + z.source) * rows.sources;
                       for (const Term row : rows.results[line % rows.size()])
                         lines.push_back({(first_row + row.source) * columns.sources, z.weight * row.weight});
                     }
                     for (int64_t column = 0; column < columns.size(); ++column) {
                       const std::vector<Term>& across = columns.results[column];
                       terms.resize(lines.size() * across.size());
                       Term* next = terms.data();
                       for (const Term a : lines) {
                         for (const Term b : across)
                           *next++ = {(a.source + b.source) * channels, a.weight * b.weight};
                       }
                       Blend(terms, channels, x, y + line * line_size + column * channels);
                     }
                   }
                 });
  }

  static DRAGON_INLINE void Blend(const std::vector<Term>& terms, int64_t channels, const float* x,
                                  float* y) {
    ForEachVector(channels,
                  [&, first = terms.data(), end = terms.data() + terms.size()](int64_t c, auto lanes) {
                    Vec sum = 0.0f;
                    for (const Term* term = first; term != end; ++term)
                      sum += Load(x + term->source + c, lanes) * term->weight;
                    Store(y + c, sum, lanes);
                  });
  }
};

struct AveragePooling {
  explicit AveragePooling(const Attributes& attributes)
      : window(attributes), counts_pads(attributes.Flag("count_include_pad")) {}

  Resampling Over(const Context&, const Dims& image) const {
    const Geometry geometry = window.Over(image);
    return {
        image, geometry.grid, {BandOf(geometry.axes[0]), BandOf(geometry.axes[1]), BandOf(geometry.axes[2])}};
  }

  Band BandOf(const WindowAxis& axis) const {
    Band band{axis.image, std::vector<std::vector<Term>>(axis.grid)};
    for (int64_t i = 0; i < axis.grid; ++i) {
      std::vector<Term>& terms = band.results[i];
      for (int64_t tap = 0; tap < axis.kernel; ++tap) {
        const int64_t at = i * axis.stride + tap * axis.dilation - axis.before;
        if (at >= 0 && at < axis.image) terms.push_back({at, 0});
      }
      for (Term& term : terms) term.weight = 1.0f / (counts_pads ? axis.kernel : terms.size());
    }
    return band;
  }

  Window window;
  bool counts_pads;
};

// Inputs 1 to 4 are the sources and the weights of the rows, then of the columns. Each is [terms, results].
// Input 5, the shape of the result, tells the forward op nothing new.
struct Resizing {
  explicit Resizing(const Attributes&) {}

  Resampling Over(const Context& context, const Dims& image) const {
    if (image.size() != 4) Fail("the image must have rank 4, but has shape ", ToText(image));
    const Band rows = BandOf(context, 1, image[1]), columns = BandOf(context, 3, image[2]);
    return {image, {image[0], rows.size(), columns.size(), image[3]}, {Band{}, rows, columns}};
  }

  static Band BandOf(const Context& context, size_t index, int64_t length) {
    const Tensor sources = context.Input(index);
    ExpectRank(sources, "each table of sources", 2);
    const float* weights = FloatInput(context, index + 1, "each table of weights", sources.dims);
    Band band{length, std::vector<std::vector<Term>>(sources.dims[1])};
    for (int64_t i = 0; i < sources.size; ++i) {
      const int64_t source = sources.Data<int64_t>()[i];
      if (source < 0 || source >= length) Fail("source ", source, " lies outside an axis of length ", length);
      if (weights[i] != 0) band.results[i % band.size()].push_back({source, weights[i]});
    }
    return band;
  }
};

template <class Map>
struct Forward : Map {
  using Map::Map;

  void Compute(const Context& context) const { this->Over(context, context.Input(0).dims).Run(context); }
};

// Input kShape is the shape of the forward op's image.
template <class Map, size_t kShape>
struct Backward : Map {
  using Map::Map;

  void Compute(const Context& context) const {
    this->Over(context, ShapeIn(context.Input(kShape))).Transposed().Run(context);
  }
};

}  // namespace

void AddResampling(Registry& registry) {
  registry.Add<Forward<AveragePooling>>({kTrainingDomain, "NhwcAveragePool", {kFloat32}, {kFloat32}});
  registry.Add<Backward<AveragePooling, 1>>(
      {kTrainingDomain, "NhwcAveragePoolGrad", {kFloat32, kInt64}, {kFloat32}});
  registry.Add<Forward<Resizing>>(
      {kTrainingDomain, "NhwcResize", {kFloat32, kInt64, kFloat32, kInt64, kFloat32, kInt64}, {kFloat32}});
  registry.Add<Backward<Resizing, 5>>({kTrainingDomain,
                                       "NhwcResizeGrad",
                                       {kFloat32, kInt64, kFloat32, kInt64, kFloat32, kInt64},
                                       {kFloat32}});
}

}  // namespace dragon::DRAGON_ISA
