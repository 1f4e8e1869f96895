#pragma once

#include <cstddef>
#include <memory>

namespace emulation {

// A function on a stack of its own, which runs only between Resume() and its next Yield().
class Fiber {
 public:
  // `body` never returns.
  explicit Fiber(void (*body)());

  void Resume();
  void Yield();

 private:
  static constexpr size_t kStackBytes = 128 << 10;
  using JumpBuffer = void* [5];

  static void Enter();
  void Start();

  void (*body_)();
  std::unique_ptr<char[]> stack_{new char[kStackBytes]};
  bool started_ = false;
  JumpBuffer inside_, outside_;
  const void* outer_stack_ = nullptr;
  size_t outer_stack_bytes_ = 0;
};

}  // namespace emulation
