#pragma once

#include <condition_variable>
#include <cstdint>
#include <deque>
#include <functional>
#include <mutex>
#include <optional>
#include <string>
#include <thread>

namespace dragon {

// A thread that runs tasks in order. A failure is for good, as a group's is: later tasks are dropped.
// std::async would need a newer libstdc++ than our floor.
class Background {
 public:
  ~Background();

  // Gives the number of tasks so far, this one included.
  uint64_t Submit(std::function<void()> task);

  // Waits for that many tasks. Throws std::runtime_error if any has failed.
  void Wait(uint64_t tasks);

  // Waits for all tasks, whatever becomes of them.
  void Drain();

 private:
  void Serve();

  std::mutex mutex_;
  std::condition_variable changed_;
  // The first is the one that is running.
  std::deque<std::function<void()>> queue_;
  uint64_t finished_ = 0;
  std::optional<std::string> failure_;
  bool stopped_ = false;
  std::thread thread_;
};

}  // namespace dragon
