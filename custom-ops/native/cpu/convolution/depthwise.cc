// Convolutions in which each channel has a filter of its own. Every lane of a vector is another channel.
#include "cpu/convolution/convolution.h"
#include "cpu/products/packing.h"
#include "cpu/products/slices.h"

namespace dragon::DRAGON_ISA {
namespace {

// The elements of the result that are made at once, whose source stays in the cache from phase to phase.
constexpr int64_t kBandSize = 1 << 15;

// Fetches the next band of a tensor in order, while this one is read out of order.
struct NextBand {
  // `share` is the size of the tensor over that of the pass's result.
  NextBand(const float* tensor, int64_t size, const IndirectionBuffer& indirection, int64_t line,
           int64_t channels)
      : next(tensor + size / indirection.Lines() * line),
        share(DivideUp(size, indirection.Lines() * indirection.LineLength() * channels)) {}

  DRAGON_INLINE void Fetch(int64_t vectors) {
    for (int64_t i = 0; i < vectors * share; ++i, next += kLanes) Prefetch(next, 0);
  }

  const float* next;
  const int64_t share;
};

// Calls visit(count, first) on runs of places, where `count` is a constant. They share each load of a weight.
template <int kCount = 8, class Visit>
DRAGON_INLINE void ForEachRun(Offsets places, const Visit& visit) {
  for (; places.count >= kCount; places = {places.first + kCount, places.count - kCount})
    visit(std::integral_constant<int, kCount>{}, places.first);
  if constexpr (kCount > 1) ForEachRun<kCount / 2>(places, visit);
}

template <int kCount>
[[gnu::noinline]] void Convolve(const Pass& pass, const float* weights, int64_t width, const Offset* places,
                                Offsets taps, NextBand& source, NextBand& other, const Writer& writer) {
  const int64_t channels = pass.convolution.groups;
  const Addend addend = pass.addend;
  float* const result = pass.result;
  const float* starts[kCount];
  for (int i = 0; i < kCount; ++i) starts[i] = pass.source + places[i].source;
  ForEachVector(channels, [&](int64_t c, auto lanes) {
    source.Fetch(kCount);
    if (!writer.streams()) other.Fetch(kCount);
    Vec sums[kCount];
#pragma GCC unroll 8
    for (int i = 0; i < kCount; ++i)
      sums[i] = addend.data ? Load(addend.At(places[i].index, c).data, lanes) : Vec(0.0f);
    for (const Offset tap : taps) {
      const Vec weight = Load(weights + tap.index * width + c);
#pragma GCC unroll 8
      for (int i = 0; i < kCount; ++i) sums[i] += Load(starts[i] + (tap.source + c), lanes) * weight;
    }
#pragma GCC unroll 8
    for (int i = 0; i < kCount; ++i) writer.Write(result + places[i].index * channels + c, sums[i], lanes);
  });
}

template <int kCount>
[[gnu::noinline]] void Correlate(const WeightGradient& gradient, float* sums, int64_t width,
                                 const Offset* places, Offsets taps, NextBand& source, NextBand& other) {
  const int64_t channels = gradient.convolution.groups;
  const float* starts[kCount];
  for (int i = 0; i < kCount; ++i) starts[i] = gradient.x + places[i].source;
  ForEachVector(channels, [&](int64_t c, auto lanes) {
    source.Fetch(kCount);
    other.Fetch(kCount);
    Vec dy[kCount];
#pragma GCC unroll 8
    for (int i = 0; i < kCount; ++i) dy[i] = Load(gradient.dy + places[i].index * channels + c, lanes);
    for (const Offset tap : taps) {
      Vec sum = Load(starts[0] + (tap.source + c), lanes) * dy[0];
#pragma GCC unroll 8
      for (int i = 1; i < kCount; ++i) sum += Load(starts[i] + (tap.source + c), lanes) * dy[i];
      float* total = sums + tap.index * width + c;
      Store(total, Load(total) + sum);
    }
  });
}

}  // namespace

void RunDepthwise(const Context& context, const Pass& pass) {
  const Convolution& c = pass.convolution;
  const Panel all{0, 0, c.groups};
  float* weights = Workspace(Use::kShared, c.Taps() * all.width());
  PackTransposed(all, c.Taps(), pass.weights, c.Taps(), weights);
  const IndirectionBuffer indirection(pass.direction, c, c.groups);
  const int64_t size = SizeOf(pass.IsForward() ? c.grid : c.image);
  ForEachRange(context, indirection.Lines(), indirection.LinesFor(kBandSize / c.groups),
               [&](int64_t begin, int64_t end) {
                 const Writer writer(size, c.groups);
                 NextBand source(pass.source, SizeOf(pass.IsForward() ? c.image : c.grid), indirection,
                                 end + 1, c.groups),
                     other(pass.result, size, indirection, end, c.groups);
                 indirection.ForEachPhase(begin, end, [&](Offsets places, Offsets taps) {
                   ForEachRun(places, [&](auto count, const Offset* run) {
                     Convolve<count()>(pass, weights, all.width(), run, taps, source, other, writer);
                   });
                 });
               });
}

void RunDepthwise(const Context& context, const WeightGradient& gradient) {
  const Convolution& c = gradient.convolution;
  const int64_t width = RoundUp(c.groups, kLanes), size = c.Taps() * width;
  const IndirectionBuffer indirection(IndirectionBuffer::kForward, c, c.groups);
  const int64_t band = indirection.LinesFor(kBandSize / c.groups);
  float* totals = Workspace(Use::kSharedOperand, size);
  SumInSlices(context, 1, DivideUp(indirection.Lines(), band), totals, size,
              [&](int64_t, int64_t begin, int64_t end, float* sums) {
                std::fill_n(sums, size, 0.0f);
                for (int64_t line = begin * band; line < std::min(end * band, indirection.Lines());
                     line += band) {
                  NextBand source(gradient.x, SizeOf(c.image), indirection, line + band + 1, c.groups),
                      other(gradient.dy, SizeOf(c.grid), indirection, line + band, c.groups);
                  indirection.ForEachPhase(
                      line, std::min(line + band, indirection.Lines()), [&](Offsets places, Offsets taps) {
                        ForEachRun(places, [&](auto count, const Offset* run) {
                          Correlate<count()>(gradient, sums, width, run, taps, source, other);
                        });
                      });
                }
              });
  Transpose(c.Taps(), c.groups, totals, width, gradient.dw, c.Taps());
}

}  // namespace dragon::DRAGON_ISA
