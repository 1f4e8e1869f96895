// A node's attributes, as a kernel's constructor reads them. One that is missing or out of range raises.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "ort/api.h"

namespace dragon {

class Attributes {
 public:
  Attributes(const OrtApi& api, const OrtKernelInfo* info, const std::string& node)
      : api_(api), info_(info), node_(node) {}

  // The op and the node's name, as errors give them.
  const std::string& node() const { return node_; }

  // A finite number.
  float Float(const char* name) const;
  float NonNegativeFloat(const char* name) const;
  int64_t Int(const char* name) const;
  int64_t Int(const char* name, int64_t least, int64_t most) const;
  std::optional<int64_t> OptionalInt(const char* name) const;
  // 0 or 1.
  bool Flag(const char* name) const;
  std::vector<int64_t> Ints(const char* name) const;

 private:
  bool Succeeded(OrtStatus* status) const;

  const OrtApi& api_;
  const OrtKernelInfo* info_;
  const std::string& node_;
};

}  // namespace dragon
