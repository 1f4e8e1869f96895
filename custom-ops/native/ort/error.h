// Kernels raise exceptions; the functions that onnxruntime calls turn them into statuses.
#pragma once

#include <string>
#include <type_traits>

#include "ort/api.h"

namespace dragon {

std::string ToText(double number);

[[noreturn]] void FailWith(const std::string& message);

// Joins text and numbers.
template <class... Parts>
std::string Text(const Parts&... parts) {
  std::string message;
  const auto append = [&message](const auto& part) {
    using Part = std::decay_t<decltype(part)>;
    if constexpr (std::is_integral_v<Part>) {
      message += std::to_string(part);
    } else if constexpr (std::is_floating_point_v<Part>) {
      message += ToText(part);
    } else {
      message += part;
    }
  };
  (append(parts), ...);
  return message;
}

// Raises an error with that text. The node's name is added further up.
template <class... Parts>
[[noreturn, gnu::cold, gnu::noinline]] void Fail(const Parts&... parts) {
  FailWith(Text(parts...));
}

// Releases a status and raises its message. Null is success.
void Check(const OrtApi& api, OrtStatus* status);

}  // namespace dragon
