// The formulas in common/ are templates over a number type, and use only operators and the functions below.
// These are the ones for float, on the host and on a CUDA device; cpu/simd/ has the same for vectors.
#pragma once

#include <cmath>
#include <cstdint>

#ifdef __CUDACC__
#define DRAGON_INLINE __host__ __device__ __forceinline__
#else
#define DRAGON_INLINE inline __attribute__((always_inline))
#endif

namespace dragon {

DRAGON_INLINE float Select(bool condition, float yes, float no) { return condition ? yes : no; }
DRAGON_INLINE float Abs(float x) { return fabsf(x); }
DRAGON_INLINE float CopySign(float magnitude, float sign) { return copysignf(magnitude, sign); }
// `b` where either is NaN, as x86 has it.
DRAGON_INLINE float Max(float a, float b) { return a > b ? a : b; }
DRAGON_INLINE float Min(float a, float b) { return a < b ? a : b; }
DRAGON_INLINE float Reciprocal(float x) { return 1.0f / x; }
DRAGON_INLINE float SquareRoot(float x) { return sqrtf(x); }
DRAGON_INLINE bool IsFinite(float x) { return fabsf(x) < INFINITY; }
// For x <= 0.
DRAGON_INLINE float Exp(float x) { return expf(x); }
// For x > 0.
DRAGON_INLINE float Log(float x) { return logf(x); }
// For x in [0, 1].
DRAGON_INLINE float Log1p(float x) { return log1pf(x); }

// A product that is never fused with a later sum.
DRAGON_INLINE float RoundedProduct(float a, float b) {
#ifdef __CUDA_ARCH__
  return __fmul_rn(a, b);
#else
  const volatile float product = a * b;
  return product;
#endif
}

}  // namespace dragon
