#include "ort/attributes.h"

#include <cmath>

#include "ort/error.h"

namespace dragon {

bool Attributes::Succeeded(OrtStatus* status) const {
  if (status) api_.ReleaseStatus(status);
  return !status;
}

float Attributes::Float(const char* name) const {
  float value = 0;
  if (!Succeeded(api_.KernelInfoGetAttribute_float(info_, name, &value))) {
    Fail("the float attribute ", name, " is missing");
  }
  if (!std::isfinite(value)) Fail(name, " must be finite, but is ", value);
  return value;
}

float Attributes::NonNegativeFloat(const char* name) const {
  const float value = Float(name);
  if (value < 0) Fail(name, " must be at least 0, but is ", value);
  return value;
}

std::optional<int64_t> Attributes::OptionalInt(const char* name) const {
  int64_t value = 0;
  if (!Succeeded(api_.KernelInfoGetAttribute_int64(info_, name, &value))) return std::nullopt;
  return value;
}

int64_t Attributes::Int(const char* name) const {
  const std::optional<int64_t> value = OptionalInt(name);
  if (!value) Fail("the integer attribute ", name, " is missing");
  return *value;
}

int64_t Attributes::Int(const char* name, int64_t least, int64_t most) const {
  const int64_t value = Int(name);
  if (value < least || value > most) Fail(name, " must lie in [", least, ", ", most, "], but is ", value);
  return value;
}

bool Attributes::Flag(const char* name) const { return Int(name, 0, 1) == 1; }

std::vector<int64_t> Attributes::Ints(const char* name) const {
  size_t count = 0;
  if (!Succeeded(api_.KernelInfoGetAttributeArray_int64(info_, name, nullptr, &count))) {
    Fail("the integer list attribute ", name, " is missing");
  }
  std::vector<int64_t> values(count);
  Check(api_, api_.KernelInfoGetAttributeArray_int64(info_, name, values.data(), &count));
  return values;
}

}  // namespace dragon
