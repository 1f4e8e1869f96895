#include "cpu/instruction_set.h"

#include <string>
#ifdef __x86_64__
#include <cpuid.h>
#endif

#include "system/system.h"

namespace dragon {

namespace portable {
void AddKernels(Registry& registry);
}
namespace avx2 {
void AddKernels(Registry& registry);
}
namespace avx512 {
void AddKernels(Registry& registry);
}

namespace {

#ifdef __x86_64__
struct Features {
  bool avx2, avx512, bfloat16;
};

bool HasAll(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

// These match the compiler's flags in CMakeLists.txt. With zig's runtime, __builtin_cpu_supports finds
// nothing.
Features ReadFeatures() {
  constexpr unsigned kYmmState = 0x06, kZmmState = 0xe6, kBfloat16 = 1 << 5;
  unsigned a, b, c, d;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !HasAll(c, bit_OSXSAVE | bit_AVX | bit_FMA | bit_F16C | bit_POPCNT))
    return {};
  // The registers that the system saves when it switches threads.
  unsigned saved;
  asm volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!HasAll(saved, kYmmState) || !__get_cpuid_count(7, 0, &a, &b, &c, &d)) return {};
  Features has{};
  has.avx2 = HasAll(b, bit_AVX2 | bit_BMI | bit_BMI2);
  has.avx512 = has.avx2 && HasAll(saved, kZmmState) &&
               HasAll(b, bit_AVX512F | bit_AVX512BW | bit_AVX512DQ | bit_AVX512VL);
  has.bfloat16 = has.avx512 && a >= 1 && __get_cpuid_count(7, 1, &a, &b, &c, &d) && HasAll(a, kBfloat16);
  return has;
}

const Features& TheFeatures() {
  static const Features features = ReadFeatures();
  return features;
}
#endif

// From the narrowest up.
constexpr InstructionSet kInstructionSets[] = {
    {"portable", [] { return true; }, portable::AddKernels},
#ifdef __x86_64__
    {"avx2", [] { return TheFeatures().avx2; }, avx2::AddKernels},
    {"avx512", [] { return TheFeatures().avx512; }, avx512::AddKernels},
#endif
};

}  // namespace

const InstructionSet& ChooseInstructionSet() {
  const std::string limit = os::Variable("DRAGON_ONNX_ISA");
  if (limit != "" && limit != "portable" && limit != "avx2" && limit != "avx512") {
    Fail("DRAGON_ONNX_ISA must be portable, avx2 or avx512, but is \"", limit, "\"");
  }
  const InstructionSet* chosen = nullptr;
  for (const InstructionSet& set : kInstructionSets) {
    if (set.is_supported()) chosen = &set;
    if (limit == set.name) break;
  }
  return *chosen;
}

bool HasBfloat16() {
#ifdef __x86_64__
  return TheFeatures().bfloat16;
#else
  return false;
#endif
}

}  // namespace dragon
