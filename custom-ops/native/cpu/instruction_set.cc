#include "cpu/instruction_set.h"

#include <cstdlib>
#include <string_view>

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
// These match the compiler's flags in CMakeLists.txt. Every processor with AVX2 and FMA also has F16C and
// POPCNT.
bool HasAvx2() {
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && __builtin_cpu_supports("bmi") &&
         __builtin_cpu_supports("bmi2");
}

bool HasAvx512() {
  return HasAvx2() && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
         __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
}
#endif

// From the narrowest up.
constexpr InstructionSet kInstructionSets[] = {
    {"portable", [] { return true; }, portable::AddKernels},
#ifdef __x86_64__
    {"avx2", HasAvx2, avx2::AddKernels},
    {"avx512", HasAvx512, avx512::AddKernels},
#endif
};

}  // namespace

const InstructionSet& ChooseInstructionSet() {
  const char* setting = std::getenv("DRAGON_ONNX_ISA");
  const std::string_view limit = setting ? setting : "";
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
  return __builtin_cpu_supports("avx512bf16");
#else
  return false;
#endif
}

}  // namespace dragon
