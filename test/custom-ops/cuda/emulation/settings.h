// What a test may change between runs, through the environment. See `onDevice` in ../device.ts.
#pragma once

#include <cstdlib>
#include <string>

namespace emulation {

struct Settings {
  // Runs blocks, warps and lanes from last to first.
  bool reversed = std::getenv("EMULATION_REVERSED") != nullptr;
  // Lets the host wait for the stream, which only a collective over several ranks may do.
  bool may_synchronize = std::getenv("EMULATION_MAY_SYNCHRONIZE") != nullptr;
  // The "file:line" of a __syncthreads() that does nothing.
  std::string removed_barrier = Text("EMULATION_REMOVED_BARRIER");
  // The provider's option `use_tf32`.
  bool allow_tf32 = std::getenv("EMULATION_ALLOW_TF32") != nullptr;
  // What is wrong with cuDNN: "absent", or one of the faults in cudnn/backward.cc.
  std::string cudnn_fault = Text("EMULATION_CUDNN_FAULT");

 private:
  static const char* Text(const char* name) {
    const char* value = std::getenv(name);
    return value ? value : "";
  }
};

}  // namespace emulation
