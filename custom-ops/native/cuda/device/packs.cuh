// Grid-stride loops, and memory access four elements at a time.
#pragma once

#include <cuda_fp16.h>

#include "common/scalar_math.h"
#include "common/shapes.h"
#include "cuda/device/stream.h"

#define DRAGON_DEVICE __device__ __forceinline__

namespace dragon::cuda {

inline constexpr int kPackSize = 4;

// Neighbouring elements. Index it only in loops of kPackSize steps, which unroll, so that it stays in
// registers.
template <class T>
struct Pack {
  T lanes[kPackSize];

  DRAGON_DEVICE T& operator[](int lane) { return lanes[lane]; }
  DRAGON_DEVICE const T& operator[](int lane) const { return lanes[lane]; }
};

// The place of a pack in a tensor. It has fewer than kPackSize elements only at the end of a row.
struct Span {
  int64_t first;
  int count;
};

DRAGON_INLINE int64_t DivideUp(int64_t a, int64_t b) { return (a + b - 1) / b; }
DRAGON_INLINE int64_t PacksIn(int64_t elements) { return DivideUp(elements, kPackSize); }

// Pack number `pack` of the row that has `length` elements from `start` on.
DRAGON_DEVICE Span SpanOf(int64_t start, int64_t length, int64_t pack) {
  const int64_t offset = pack * kPackSize, left = length - offset;
  return {start + offset, left < kPackSize ? static_cast<int>(left) : kPackSize};
}

DRAGON_DEVICE int64_t ThreadInGrid() { return int64_t{blockIdx.x} * kBlockSize + threadIdx.x; }
DRAGON_DEVICE int64_t GridSize() { return int64_t{gridDim.x} * kBlockSize; }

template <class Visit>
DRAGON_DEVICE void ForEachIndex(int64_t count, Visit visit) {
  for (int64_t index = ThreadInGrid(); index < count; index += GridSize()) visit(index);
}

template <class Visit>
DRAGON_DEVICE void ForEachPack(int64_t size, Visit visit) {
  ForEachIndex(PacksIn(size), [&](int64_t pack) { visit(SpanOf(0, size, pack)); });
}

// The coordinates of an element in an AxisView. Stepping through a pack costs no further division.
struct Cursor {
  int64_t outer, channel, inner;

  DRAGON_DEVICE Cursor(const AxisView& view, int64_t index) {
    const int64_t row = index / view.inner;
    inner = index - row * view.inner;
    outer = row / view.channels;
    channel = row - outer * view.channels;
  }

  DRAGON_DEVICE void Advance(const AxisView& view) {
    if (++inner < view.inner) return;
    inner = 0;
    if (++channel < view.channels) return;
    channel = 0;
    ++outer;
  }
};

// Calls visit(lane, cursor) for each element of the span.
template <class Visit>
DRAGON_DEVICE void ForEachElement(const AxisView& view, Span span, Visit visit) {
  Cursor at(view, span.first);
#pragma unroll
  for (int lane = 0; lane < kPackSize; ++lane, at.Advance(view)) {
    if (lane < span.count) visit(lane, at);
  }
}

// Calls visit(lane) for each element of the span.
template <class Visit>
DRAGON_DEVICE void ForEachLane(Span span, Visit visit) {
#pragma unroll
  for (int lane = 0; lane < kPackSize; ++lane) {
    if (lane < span.count) visit(lane);
  }
}

DRAGON_DEVICE float ToFloat(float value) { return value; }
DRAGON_DEVICE float ToFloat(__half value) { return __half2float(value); }
DRAGON_DEVICE void Assign(float& element, float value) { element = value; }
DRAGON_DEVICE void Assign(__half& element, float value) { element = __float2half_rn(value); }

DRAGON_DEVICE Pack<float> Repeat(float value) { return {{value, value, value, value}}; }

// Moves in one instruction.
template <class Element>
struct alignas(kPackSize * sizeof(Element)) AlignedPack : Pack<Element> {};

// Rows of odd length, and tensors that a caller has bound, may begin anywhere.
template <class Element>
DRAGON_DEVICE bool IsAlignedPack(const Element* first, Span span) {
  return span.count == kPackSize && reinterpret_cast<uintptr_t>(first) % sizeof(AlignedPack<Element>) == 0;
}

// Lanes past the span's end are zero.
template <class Element>
DRAGON_DEVICE Pack<float> Load(const Element* data, Span span) {
  const Element* first = data + span.first;
  Pack<float> values{};
  if (IsAlignedPack(first, span)) {
    const AlignedPack<Element> pack = *reinterpret_cast<const AlignedPack<Element>*>(first);
    ForEachLane(span, [&](int lane) { values[lane] = ToFloat(pack[lane]); });
  } else {
    ForEachLane(span, [&](int lane) { values[lane] = ToFloat(first[lane]); });
  }
  return values;
}

template <class Element>
DRAGON_DEVICE void Store(Element* data, Span span, const Pack<float>& values) {
  Element* first = data + span.first;
  if (IsAlignedPack(first, span)) {
    AlignedPack<Element> pack;
    ForEachLane(span, [&](int lane) { Assign(pack[lane], values[lane]); });
    *reinterpret_cast<AlignedPack<Element>*>(first) = pack;
  } else {
    ForEachLane(span, [&](int lane) { Assign(first[lane], values[lane]); });
  }
}

}  // namespace dragon::cuda
