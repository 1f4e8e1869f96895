// One run of one node: its inputs, its outputs and the session's threads.
#pragma once

#include <cstdint>

#include "ort/api.h"
#include "ort/tensor.h"

namespace dragon {

class Context {
 public:
  Context(const OrtApi& api, OrtKernelContext* handle) : api_(api), handle_(handle) {}

  Tensor Input(size_t index) const;
  // For a last input that is optional, or one of many.
  bool HasInput(size_t index) const;

  // Allocates the output. Its type is the one in the op's signature.
  template <class T = void>
  T* Output(size_t index, const Dims& dims) const {
    return static_cast<T*>(Allocate(index, dims));
  }

  // Calls task(0) to task(count - 1) on the session's thread pool.
  // Where tasks raise, this raises the error of the first one.
  template <class Task>
  void ParallelFor(int64_t count, const Task& task) const {
    const auto call = [](const void* erased, int64_t index) { (*static_cast<const Task*>(erased))(index); };
    RunTasks(count, call, &task);
  }

  // For what only another execution provider needs, such as its stream.
  const OrtApi& api() const { return api_; }
  OrtKernelContext* handle() const { return handle_; }

 private:
  void* Allocate(size_t index, const Dims& dims) const;
  void RunTasks(int64_t count, void (*call)(const void*, int64_t), const void* task) const;

  const OrtApi& api_;
  OrtKernelContext* handle_;
};

}  // namespace dragon
