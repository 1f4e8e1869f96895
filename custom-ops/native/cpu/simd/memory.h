// Loops over arrays, a vector at a time. The body of a loop is written once, for whole vectors and for the
// tail:
//
//   ForEachVector(size, [&](int64_t i, auto lanes) { Store(y + i, 2.0f * Load(x + i, lanes), lanes); });
//
// Nothing is read or written past the end of an array. The lanes that a tail lacks load as 0.
#pragma once

#include "cpu/simd/half.h"
#include "cpu/simd/vec.h"

namespace dragon::DRAGON_ISA {

struct AllLanes {};

struct FirstLanes {
  int count;

  DRAGON_INLINE Mask mask() const { return LaneNumbers() < count; }
  DRAGON_INLINE uint32_t bits() const { return (1u << count) - 1; }
};

template <class Body>
[[gnu::flatten]] DRAGON_INLINE void ForEachVector(int64_t size, const Body& body) {
  int64_t i = 0;
  for (; i + kLanes <= size; i += kLanes) body(i, AllLanes{});
  if (i < size) body(i, FirstLanes{static_cast<int>(size - i)});
}

// Puts `filler` in the lanes that a tail lacks.
DRAGON_INLINE Vec Within(AllLanes, Vec x, float = 0) { return x; }
DRAGON_INLINE Vec Within(FirstLanes lanes, Vec x, float filler = 0) {
  return Select(lanes.mask(), x, filler);
}

template <class Vector, class Element>
DRAGON_INLINE Vector LoadAs(const Element* from) {
  // Unlike memcpy, this tells the compiler which type of array it touches.
  typedef Vector Unaligned __attribute__((aligned(sizeof(Element))));
  return *reinterpret_cast<const Unaligned*>(from);
}

template <class Vector, class Element>
DRAGON_INLINE void StoreAs(Element* to, Vector value) {
  typedef Vector Unaligned __attribute__((aligned(sizeof(Element))));
  *reinterpret_cast<Unaligned*>(to) = value;
}

DRAGON_INLINE Ints Load(const int32_t* from) { return LoadAs<Ints>(from); }
DRAGON_INLINE Vec Load(const float* from, AllLanes = {}) { return LoadAs<Floats>(from); }
DRAGON_INLINE Vec Load(const Half* from, AllLanes = {}) { return Widen(LoadAs<Halves>(from)); }

DRAGON_INLINE void Store(int32_t* to, Ints x) { StoreAs(to, x); }
DRAGON_INLINE void Store(float* to, Vec x, AllLanes = {}) { StoreAs(to, x.raw); }
DRAGON_INLINE void Store(Half* to, Vec x, AllLanes = {}) { StoreAs(to, Narrow(x)); }

DRAGON_INLINE Vec Load(const float* from, FirstLanes lanes) {
#if defined(__AVX512F__)
  return _mm512_maskz_loadu_ps(lanes.bits(), from);
#elif defined(__AVX2__)
  return _mm256_maskload_ps(from, reinterpret_cast<__m256i>(lanes.mask()));
#else
  return Floats{from[0], lanes.count > 1 ? from[1] : 0, lanes.count > 2 ? from[2] : 0, 0};
#endif
}

DRAGON_INLINE void Store(float* to, Vec x, FirstLanes lanes) {
#if defined(__AVX512F__)
  _mm512_mask_storeu_ps(to, lanes.bits(), x.raw);
#elif defined(__AVX2__)
  _mm256_maskstore_ps(to, reinterpret_cast<__m256i>(lanes.mask()), x.raw);
#else
  to[0] = x.raw[0];
  if (lanes.count > 1) to[1] = x.raw[1];
  if (lanes.count > 2) to[2] = x.raw[2];
#endif
}

DRAGON_INLINE Vec Load(const Half* from, FirstLanes lanes) {
#if defined(__AVX512F__)
  return Widen(reinterpret_cast<Halves>(_mm256_maskz_loadu_epi16(lanes.bits(), from)));
#else
  Halves halves{};
  std::memcpy(&halves, from, lanes.count * sizeof(Half));
  return Widen(halves);
#endif
}

DRAGON_INLINE void Store(Half* to, Vec x, FirstLanes lanes) {
  const Halves halves = Narrow(x);
#if defined(__AVX512F__)
  _mm256_mask_storeu_epi16(to, lanes.bits(), reinterpret_cast<__m256i>(halves));
#else
  std::memcpy(to, &halves, lanes.count * sizeof(Half));
#endif
}

inline constexpr int64_t kLineFloats = 64 / sizeof(float);
// In elements: far enough ahead to cover the latency of memory.
inline constexpr int64_t kFetchDistance = 512;

// Starts to bring the element `distance` further on into the cache. It may lie outside the array.
template <class Element>
DRAGON_INLINE void Prefetch(const Element* from, int64_t distance) {
  __builtin_prefetch(
      reinterpret_cast<const void*>(reinterpret_cast<uintptr_t>(from) + distance * sizeof(Element)));
}

// Loads from an array that is read in order. Left alone, a processor fetches ahead only within a page.
template <class Element, class Lanes>
DRAGON_INLINE Vec LoadInOrder(const Element* from, Lanes lanes) {
  Prefetch(from, kFetchDistance);
  return Load(from, lanes);
}

// Writes one task's part of an output. An output too large to stay in the cache goes straight to memory,
// which saves reading each line before it is overwritten.
class Writer {
 public:
  DRAGON_INLINE explicit Writer(int64_t output_size) : streams_(output_size >= kLeastStreamedSize) {}
  // For an output that is written row by row, which streams well only in whole lines.
  DRAGON_INLINE Writer(int64_t output_size, int64_t row) : Writer(row % kLineFloats == 0 ? output_size : 0) {}
  Writer(const Writer&) = delete;

  DRAGON_INLINE ~Writer() {
#ifdef __AVX2__
    if (streams_) _mm_sfence();
#endif
  }

  DRAGON_INLINE bool streams() const { return streams_; }

  template <class Element, class Lanes>
  DRAGON_INLINE void Write(Element* to, Vec x, Lanes lanes) const {
    Store(to, x, lanes);
  }

  DRAGON_INLINE void Write(float* to, Vec x, AllLanes) const {
    if (!streams_ || reinterpret_cast<uintptr_t>(to) % sizeof(Vec) != 0) return Store(to, x);
#if defined(__AVX512F__)
    _mm512_stream_ps(to, x.raw);
#elif defined(__AVX2__)
    _mm256_stream_ps(to, x.raw);
#else
    Store(to, x);
#endif
  }

 private:
  static constexpr int64_t kLeastStreamedSize = 2 << 20;

  const bool streams_;
};

}  // namespace dragon::DRAGON_ISA
