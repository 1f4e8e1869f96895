// onnxruntime's C interface is an append-only table of functions. We declare only the entries that we use, so
// that building needs no onnxruntime headers. Configure with ORT_INCLUDE_DIR to check them against the real
// ones.
#pragma once

#include <cstdint>
#include <utility>

#include "ort/types.h"
#include "system/system.h"

// The oldest onnxruntime that we run in is 1.18.
inline constexpr uint32_t kOrtApiVersion = 18;

// Never constructed: a pointer to it is a pointer to onnxruntime's table.
struct OrtApi {
#define ORT_ENTRY(index, Result, Name, Parameters)                            \
  template <class... Arguments>                                               \
  Result Name(Arguments&&... arguments) const {                               \
    using Function = Result(*) Parameters;                                    \
    const Function function = reinterpret_cast<const Function*>(this)[index]; \
    return function(std::forward<Arguments>(arguments)...);                   \
  }
#include "ort/entries/device_entries.inc"
#include "ort/entries/kernel_entries.inc"
#include "ort/entries/session_entries.inc"
#undef ORT_ENTRY

  OrtApi() = delete;
  OrtApi(const OrtApi&) = delete;
};
