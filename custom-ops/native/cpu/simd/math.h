// The functions of common/scalar_math.h on vectors, to about 2e-7. The polynomials are minimax fits.
#pragma once

#include "cpu/simd/vec.h"

namespace dragon::DRAGON_ISA {

inline constexpr float kLn2 = 0.693147181f;

// c0 + c1 x + c2 x² + ..., two terms at a time: the chain of dependent steps is half as long as Horner's.
template <class... Higher>
DRAGON_INLINE Vec Polynomial(Vec x, float c0, float c1, Higher... higher) {
  if constexpr (sizeof...(higher) == 0) {
    return x * c1 + c0;
  } else {
    return Polynomial(x, higher...) * (x * x) + (x * c1 + c0);
  }
}

// For x <= 0. NaN stays NaN. What would be subnormal is 0, since arithmetic on those is slow.
DRAGON_INLINE Vec Exp(Vec x) {
  // Adding it rounds to a whole number n, and leaves n + 127 in the low bits.
  constexpr float kRounder = 0x1.8p23f + 127;
  const Vec rounded = x * (1 / kLn2) + kRounder;
  const Vec n = rounded - kRounder;
  const Vec rest = (x - n * 0.693359375f) + n * 2.12194440e-4f;
  const Vec power_of_two = reinterpret_cast<Floats>(reinterpret_cast<Uints>(rounded.raw) << 23);
  const Vec mantissa =
      Polynomial(rest, 1, 0.999999702f, 0.499991506f, 0.166676357f, 0.0418979302f, 0.00829031412f);
  return Select(x < -87.0f, 0.0f, mantissa * power_of_two);
}

DRAGON_INLINE Vec Sigmoid(Vec x) {
  const Vec small = Exp(-Abs(x));
  return Select(x < 0.0f, small, 1.0f) / (1.0f + small);
}

// Near 0 the closed forms of these two cancel, so their Taylor series take over.
DRAGON_INLINE Vec Tanh(Vec x) {
  const Vec small = Exp(Abs(x) * -2.0f);
  const Vec series =
      x * Polynomial(x * x, 1, -1 / 3.0f, 2 / 15.0f, -17 / 315.0f, 62 / 2835.0f, -1382 / 155925.0f);
  return Select(Abs(x) < 0.3f, series, CopySign((1.0f - small) / (1.0f + small), x));
}

// The coefficients are those of Abramowitz and Stegun, 7.1.26.
DRAGON_INLINE Vec Erf(Vec x) {
  const Vec t = 1.0f / (1.0f + 0.3275911f * Abs(x));
  const Vec tail =
      Polynomial(t, 0, 0.254829592f, -0.284496736f, 1.421413741f, -1.453152027f, 1.061405429f) * Exp(-x * x);
  const Vec series =
      1.128379167f * x * Polynomial(x * x, 1, -1 / 3.0f, 1 / 10.0f, -1 / 42.0f, 1 / 216.0f, -1 / 1320.0f);
  return Select(Abs(x) < 0.5f, series, CopySign(1.0f - tail, x));
}

// For x in [0, 1].
DRAGON_INLINE Vec Log1p(Vec x) {
  return x * Polynomial(x, 1, -0.499981791f, 0.332840621f, -0.245368645f, 0.178472057f, -0.109022863f,
                        0.0449866094f, -0.00877894554f);
}

// For finite x > 0 that is not subnormal. NaN stays NaN.
DRAGON_INLINE Vec Log(Vec x) {
  const Vec exponent = __builtin_convertvector((BitsOf(x) >> 23) - 127, Floats);
  const Vec mantissa = FromBits((BitsOf(x) & 0x007fffff) | BitsOf(1.0f));
  return exponent * kLn2 + Log1p(mantissa - 1.0f) + (x - x);
}

}  // namespace dragon::DRAGON_ISA
