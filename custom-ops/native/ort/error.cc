#include "ort/error.h"

#include <cstdio>
#include <stdexcept>

namespace dragon {

std::string ToText(double number) {
  char text[32];
  std::snprintf(text, sizeof(text), "%g", number);
  return text;
}

void FailWith(const std::string& message) { throw std::runtime_error(message); }

void Check(const OrtApi& api, OrtStatus* status) {
  if (!status) return;
  const std::string message = api.GetErrorMessage(status);
  api.ReleaseStatus(status);
  FailWith(message);
}

}  // namespace dragon
