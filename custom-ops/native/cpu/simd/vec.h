// A vector of floats, as wide as the instruction set that this file is compiled for. The kernels that use it
// are compiled once per instruction set, into the namespace that DRAGON_ISA names.
#pragma once

#include <cstdint>
#include <cstring>

#include "common/scalar_math.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace dragon::DRAGON_ISA {

#if defined(__AVX512F__)
inline constexpr int kLanes = 16;
#elif defined(__AVX2__)
inline constexpr int kLanes = 8;
#else
inline constexpr int kLanes = 4;
#endif

using Floats = float __attribute__((vector_size(kLanes * 4)));
using Ints = int32_t __attribute__((vector_size(kLanes * 4)));
using Uints = uint32_t __attribute__((vector_size(kLanes * 4)));
// What comparisons give: all ones in the lanes where they hold.
using Mask = Ints;

// A struct, so that the templates in common/ find the functions below, and a float converts to it.
struct Vec {
  Floats raw;

  Vec() = default;
  DRAGON_INLINE Vec(Floats lanes) : raw(lanes) {}
  // Subtracting zero keeps the sign of -0.
  DRAGON_INLINE Vec(float value) : raw(value - Floats{}) {}

  DRAGON_INLINE void operator+=(Vec other) { raw += other.raw; }
};

DRAGON_INLINE Vec operator+(Vec a, Vec b) { return a.raw + b.raw; }
DRAGON_INLINE Vec operator-(Vec a, Vec b) { return a.raw - b.raw; }
DRAGON_INLINE Vec operator*(Vec a, Vec b) { return a.raw * b.raw; }
DRAGON_INLINE Vec operator/(Vec a, Vec b) { return a.raw / b.raw; }
DRAGON_INLINE Vec operator-(Vec a) { return -a.raw; }
DRAGON_INLINE Mask operator<(Vec a, Vec b) { return a.raw < b.raw; }
DRAGON_INLINE Mask operator>(Vec a, Vec b) { return a.raw > b.raw; }

DRAGON_INLINE Ints BitsOf(Vec x) { return reinterpret_cast<Ints>(x.raw); }
DRAGON_INLINE Vec FromBits(Ints bits) { return reinterpret_cast<Floats>(bits); }

DRAGON_INLINE Vec Select(Mask condition, Vec yes, Vec no) { return condition ? yes.raw : no.raw; }
DRAGON_INLINE Vec Abs(Vec x) { return FromBits(BitsOf(x) & INT32_MAX); }
DRAGON_INLINE Vec CopySign(Vec magnitude, Vec sign) {
  return FromBits(BitsOf(Abs(magnitude)) | (BitsOf(sign) & INT32_MIN));
}
DRAGON_INLINE Vec Reciprocal(Vec x) { return 1.0f / x; }

// `b` where either is NaN.
DRAGON_INLINE Vec Max(Vec a, Vec b) {
#if defined(__AVX512F__)
  return _mm512_maskz_max_ps(0xffff, a.raw, b.raw);
#elif defined(__AVX2__)
  return _mm256_max_ps(a.raw, b.raw);
#else
  return Select(a > b, a, b);
#endif
}

// `b` where either is NaN.
DRAGON_INLINE Vec Min(Vec a, Vec b) {
#if defined(__AVX512F__)
  return _mm512_maskz_min_ps(0xffff, a.raw, b.raw);
#elif defined(__AVX2__)
  return _mm256_min_ps(a.raw, b.raw);
#else
  return Select(a < b, a, b);
#endif
}

DRAGON_INLINE Mask IsNan(Vec x) { return x.raw != x.raw; }

DRAGON_INLINE Vec SquareRoot(Vec x) {
#pragma GCC unroll 16
  for (int lane = 0; lane < kLanes; ++lane) x.raw[lane] = std::sqrt(x.raw[lane]);
  return x;
}

// 0, 1, 2, ...
DRAGON_INLINE Ints LaneNumbers() {
  static constexpr int32_t kNumbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  Ints numbers;
  std::memcpy(&numbers, kNumbers, sizeof(numbers));
  return numbers;
}

// Lane i is bit i.
DRAGON_INLINE Mask MaskOfBits(uint32_t bits) {
  return ((1 << LaneNumbers()) & static_cast<int32_t>(bits)) != 0;
}

DRAGON_INLINE uint32_t BitsOfMask(Mask mask) {
#if defined(__AVX512F__)
  return _mm512_movepi32_mask(reinterpret_cast<__m512i>(mask));
#elif defined(__AVX2__)
  return _mm256_movemask_ps(reinterpret_cast<__m256>(mask));
#else
  const Ints bits = mask & (1 << LaneNumbers());
  return bits[0] | bits[1] | bits[2] | bits[3];
#endif
}

// Combines the lanes pairwise, and leaves the result in all of them.
template <int kDistance = kLanes / 2, class Combine>
DRAGON_INLINE Vec Fold(Vec x, Combine combine) {
  if constexpr (kDistance == 0) {
    return x;
  } else {
    Floats partners;
#pragma GCC unroll 16
    for (int lane = 0; lane < kLanes; ++lane) partners[lane] = x.raw[lane ^ kDistance];
    return Fold<kDistance / 2>(combine(x, partners), combine);
  }
}

DRAGON_INLINE float SumOfLanes(Vec x) {
  return Fold(x, [](Vec a, Vec b) { return a + b; }).raw[0];
}

DRAGON_INLINE float MaxOfLanes(Vec x) {
  return Fold(x, [](Vec a, Vec b) { return Max(a, b); }).raw[0];
}

}  // namespace dragon::DRAGON_ISA
