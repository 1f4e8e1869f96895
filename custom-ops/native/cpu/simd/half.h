// float16 is only stored: all arithmetic is in float32.
#pragma once

#include "cpu/simd/vec.h"

namespace dragon::DRAGON_ISA {

using Half = uint16_t;

using Halves = uint16_t __attribute__((vector_size(kLanes * 2)));

DRAGON_INLINE Vec Widen(Halves halves) {
#if defined(__AVX512F__)
  return _mm512_maskz_cvtph_ps(0xffff, reinterpret_cast<__m256i>(halves));
#elif defined(__AVX2__)
  return _mm256_cvtph_ps(reinterpret_cast<__m128i>(halves));
#else
  const Ints bits = __builtin_convertvector(halves, Ints);
  const Ints magnitude = bits & 0x7fff;
  const Vec subnormal = Vec(__builtin_convertvector(magnitude, Floats)) * 0x1p-24f;
  const Vec normal = FromBits((magnitude << 13) + ((127 - 15) << 23));
  const Vec special = FromBits((magnitude << 13) | 0x7f800000);
  const Vec value = Select(magnitude < 0x400, subnormal, Select(magnitude < 0x7c00, normal, special));
  return Select(bits > 0x7fff, -value, value);
#endif
}

// Rounds to the nearest, ties to even.
DRAGON_INLINE Halves Narrow(Vec x) {
#if defined(__AVX512F__)
  return reinterpret_cast<Halves>(_mm512_maskz_cvtps_ph(0xffff, x.raw, _MM_FROUND_TO_NEAREST_INT));
#elif defined(__AVX2__)
  return reinterpret_cast<Halves>(_mm256_cvtps_ph(x.raw, _MM_FROUND_TO_NEAREST_INT));
#else
  const Ints magnitude = BitsOf(Abs(x));
  // The last place of 0.5 is float16's smallest step, so the addition does the rounding.
  const Ints subnormal = BitsOf(Abs(x) + 0.5f) - BitsOf(0.5f);
  const Ints normal = (magnitude - ((127 - 15) << 23) + 0xfff + ((magnitude >> 13) & 1)) >> 13;
  const Ints special = 0x7c00 | ((magnitude > 0x7f800000) & 0x200);
  const Ints bits = Abs(x) < 0x1p-14f ? subnormal : Abs(x) < 65536.0f ? normal : special;
  return __builtin_convertvector(bits | ((BitsOf(x) >> 16) & 0x8000), Halves);
#endif
}

}  // namespace dragon::DRAGON_ISA
