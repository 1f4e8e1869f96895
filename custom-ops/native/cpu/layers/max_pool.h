// Max pooling with the channels last. The forward pass notes which tap won, and the gradient goes there.
#pragma once

#include <cfloat>

#include "cpu/simd/memory.h"
#include "cpu/tasks.h"
#include "cpu/windows/indirection.h"

namespace dragon::DRAGON_ISA {

// Calls visit(place, taps, channel, lanes) for each vector of the result. Each task copies `given`.
template <class Visit>
void ForEachWindow(const Context& context, IndirectionBuffer::Direction direction, const Geometry& geometry,
                   const Visit& given) {
  const int64_t channels = geometry.image.back();
  const IndirectionBuffer indirection(direction, geometry, channels);
  ForEachRange(context, indirection.Lines(), indirection.LinesFor(2 * ItemsPerTask(channels)),
               [&](int64_t begin, int64_t end) {
                 indirection.ForEachPhase(begin, end, [&](Offsets places, Offsets taps) {
                   const Visit visit = given;
                   for (const Offset& place : places) {
                     const Offset at{place.source, place.index * channels};
                     ForEachVector(channels, [&](int64_t c, auto lanes) { visit(at, taps, c, lanes); });
                   }
                 });
               });
}

struct Maximum {
  Vec value = -FLT_MAX, element = 0.0f, tap = -1.0f;
};

// The first maximum of transform(element) in one window, or a NaN in it.
template <class Lanes, class Transform>
DRAGON_INLINE Maximum MaximumOf(const float* window, Offsets taps, Lanes lanes, const Transform& transform) {
  if (taps.count == 0) return {};
  const Vec first = Load(window + taps.first->source, lanes);
  Maximum best{transform(first), first, static_cast<float>(taps.first->index)};
  for (const Offset tap : Offsets(taps.first + 1, taps.count - 1)) {
    const Vec element = Load(window + tap.source, lanes), value = transform(element);
    const Mask wins = value > best.value;
    best = {Select(IsNan(value), value, Max(value, best.value)), Select(wins, element, best.element),
            Select(wins, static_cast<float>(tap.index), best.tap)};
  }
  return best;
}

// The sum of `dy` over the windows that this pixel has won. Both point at the first window that holds it.
template <class Lanes>
DRAGON_INLINE Vec Winnings(const float* dy, const float* winners, Offsets taps, Lanes lanes) {
  Vec sum = 0.0f;
  for (const Offset tap : taps)
    sum += Select(Load(winners + tap.source, lanes).raw == static_cast<float>(tap.index),
                  Load(dy + tap.source, lanes), 0.0f);
  return sum;
}

}  // namespace dragon::DRAGON_ISA
