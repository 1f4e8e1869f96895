// The processor's bfloat16 instructions. They work on pairs, each of which takes the room of one float, and
// are written in assembly so that one build serves AVX-512 processors with and without them.
#pragma once

#include "cpu/instruction_set.h"
#include "cpu/simd/memory.h"

namespace dragon::DRAGON_ISA {

#ifdef __AVX512F__

inline constexpr bool kHasPairs = true;

// The 32 numbers in order, rounded to the nearest.
DRAGON_INLINE Vec PairNeighbours(Vec first, Vec second) {
  Floats pairs;
  asm("vcvtne2ps2bf16 %1, %2, %0" : "=v"(pairs) : "v"(first.raw), "v"(second.raw));
  return pairs;
}

// Each lane of `first` with the same lane of `second`.
DRAGON_INLINE Vec PairLanes(Vec first, Vec second) {
  const Ints order = LaneNumbers() * 0x10001 + (kLanes << 16);
  return reinterpret_cast<Floats>(_mm512_maskz_permutexvar_epi16(
      ~0u, reinterpret_cast<__m512i>(order), reinterpret_cast<__m512i>(PairNeighbours(first, second).raw)));
}

// Adds both products of each pair to a float32 sum.
DRAGON_INLINE Floats AddPairProducts(Floats sums, Floats a, Floats b) {
  asm("vdpbf16ps %2, %1, %0" : "+v"(sums) : "v"(a), "v"(b));
  return sums;
}

#else

inline constexpr bool kHasPairs = false;

DRAGON_INLINE Vec PairNeighbours(Vec, Vec) { __builtin_trap(); }
DRAGON_INLINE Vec PairLanes(Vec, Vec) { __builtin_trap(); }
DRAGON_INLINE Floats AddPairProducts(Floats, Floats, Floats) { __builtin_trap(); }

#endif

inline bool MultipliesPairs() { return kHasPairs && HasBfloat16(); }

}  // namespace dragon::DRAGON_ISA
