// Scratch memory that a thread keeps from one run to the next, since fresh pages cost more than the work.
#pragma once

#include <cstdint>

namespace dragon {

// Uses that may overlap in time on one thread. The shared ones are for what an op hands to all of its tasks.
enum class Use { kShared, kSharedSource, kSharedOperand, kSource, kOperand, kPacking, kSums, kCount };

// Aligned for vectors, with any contents. It is valid until this thread asks again for the same use.
float* Workspace(Use use, int64_t size);

}  // namespace dragon
