// A signal from one thread to another. std::promise would need a newer libstdc++ than onnxruntime does.
#pragma once

#include <condition_variable>
#include <mutex>

#include "collectives/transports/transport.h"

namespace dragon {

class Event {
 public:
  void Set() {
    const std::lock_guard lock(mutex_);
    is_set_ = true;
    changed_.notify_all();
  }

  void Wait() {
    std::unique_lock lock(mutex_);
    changed_.wait(lock, [&] { return is_set_; });
  }

  // False where the time runs out.
  bool WaitFor(Timeout timeout) {
    std::unique_lock lock(mutex_);
    return changed_.wait_for(lock, timeout, [&] { return is_set_; });
  }

 private:
  std::mutex mutex_;
  std::condition_variable changed_;
  bool is_set_ = false;
};

}  // namespace dragon
