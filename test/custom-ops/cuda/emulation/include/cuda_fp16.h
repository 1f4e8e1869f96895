// Stands in for CUDA's header. The compiler's own half type rounds to nearest even, as the GPU does.
#pragma once

struct __half {
#ifdef __aarch64__
  __fp16 value;
#else
  _Float16 value;
#endif
};

inline float __half2float(__half half) { return half.value; }
inline __half __float2half_rn(float value) { return {static_cast<decltype(__half::value)>(value)}; }
