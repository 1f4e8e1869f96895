#pragma once

#include <cuda_runtime.h>

#include "settings.h"

namespace emulation {

// Runs `thread` once for every thread of every block. Throws where threads disagree on a barrier or a
// shuffle. One grid runs at a time in the process.
void RunGrid(dim3 grid, dim3 block, const std::function<void()>& thread, const Settings& settings);

}  // namespace emulation
