// swapcontext makes a system call at every switch, so a context only starts a fiber, and the compiler's own
// jumps do the rest. This file is built without sanitizers and tells AddressSanitizer of each change of
// stack.
#include "fiber.h"

#include <sanitizer/common_interface_defs.h>
#include <ucontext.h>

#pragma weak __sanitizer_start_switch_fiber
#pragma weak __sanitizer_finish_switch_fiber

namespace emulation {
namespace {

Fiber* starting;

// The jump may not be in the function that set its target.
[[noreturn, gnu::noinline]] void Jump(void** target) { __builtin_longjmp(target, 1); }

void BeginSwitch(void** saved, const void* stack, size_t bytes) {
  if (__sanitizer_start_switch_fiber) __sanitizer_start_switch_fiber(saved, stack, bytes);
}

void EndSwitch(void* saved, const void** left_stack, size_t* left_bytes) {
  if (__sanitizer_finish_switch_fiber) __sanitizer_finish_switch_fiber(saved, left_stack, left_bytes);
}

}  // namespace

Fiber::Fiber(void (*body)()) : body_(body) {}

void Fiber::Resume() {
  void* saved = nullptr;
  BeginSwitch(&saved, stack_.get(), kStackBytes);
  if (__builtin_setjmp(outside_) == 0) {
    if (started_) Jump(inside_);
    Start();
  }
  EndSwitch(saved, nullptr, nullptr);
}

void Fiber::Yield() {
  void* saved = nullptr;
  BeginSwitch(&saved, outer_stack_, outer_stack_bytes_);
  if (__builtin_setjmp(inside_) == 0) Jump(outside_);
  EndSwitch(saved, &outer_stack_, &outer_stack_bytes_);
}

void Fiber::Start() {
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = {stack_.get(), 0, kStackBytes};
  context.uc_link = nullptr;
  makecontext(&context, Enter, 0);
  started_ = true;
  starting = this;
  setcontext(&context);
}

void Fiber::Enter() {
  EndSwitch(nullptr, &starting->outer_stack_, &starting->outer_stack_bytes_);
  starting->body_();
}

}  // namespace emulation
