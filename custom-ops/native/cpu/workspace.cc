#include "cpu/workspace.h"

#include <vector>

#include "cpu/tasks.h"

namespace dragon {

float* Workspace(Use use, int64_t size) {
  constexpr int64_t kLineSize = 16;
  struct alignas(kLineSize * sizeof(float)) Line {
    float values[kLineSize];
  };
  thread_local std::vector<Line> buffers[static_cast<int>(Use::kCount)];
  std::vector<Line>& buffer = buffers[static_cast<int>(use)];
  const size_t lines = DivideUp(size, kLineSize);
  if (buffer.size() < lines) buffer = std::vector<Line>(lines);
  return reinterpret_cast<float*>(buffer.data());
}

}  // namespace dragon
