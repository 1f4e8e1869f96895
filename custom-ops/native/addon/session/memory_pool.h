// Host memory for our sessions, in place of onnxruntime's arena. A new output takes several times longer to
// page in than to compute, so the pages of large blocks are kept, and are huge where they can be.
#pragma once

#include "addon/runtime.h"

namespace dragon::addon {

// The pool keeps freed pages only while one of these is alive.
class PoolUser {
 public:
  // Makes the session that is created with `options` allocate from the pool.
  explicit PoolUser(OrtSessionOptions* options);
  ~PoolUser();

  PoolUser(const PoolUser&) = delete;
};

// A block that goes back to the pool with its last owner.
std::shared_ptr<void> TakeFromPool(size_t bytes);

}  // namespace dragon::addon
