// Chooses which build of the vector kernels runs.
#pragma once

#include "ort/registry.h"

namespace dragon {

struct InstructionSet {
  const char* name;
  bool (*is_supported)();
  void (*add_kernels)(Registry& registry);
};

// The widest that this processor has, but no wider than the variable DRAGON_ONNX_ISA names. Raises on an
// unknown name.
const InstructionSet& ChooseInstructionSet();

// Whether this processor has AVX-512 BF16, which only the avx512 kernels use.
bool HasBfloat16();

}  // namespace dragon
