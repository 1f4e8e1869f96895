#include "ort/context.h"

#include <exception>
#include <memory>
#include <mutex>

#include "ort/error.h"

namespace dragon {
namespace {

// Keeps exceptions out of onnxruntime's threads. An exception_ptr would need the libstdc++ of GCC 11.
struct Tasks {
  void (*call)(const void*, int64_t);
  const void* task;
  std::mutex mutex{};
  std::string error{};
  size_t failed_index = SIZE_MAX;

  static void Run(void* erased, size_t index) {
    Tasks& tasks = *static_cast<Tasks*>(erased);
    try {
      tasks.call(tasks.task, index);
    } catch (const std::exception& error) {
      const std::lock_guard<std::mutex> lock(tasks.mutex);
      if (index > tasks.failed_index) return;
      tasks.failed_index = index;
      tasks.error = error.what();
    }
  }
};

}  // namespace

Tensor Context::Input(size_t index) const {
  const OrtValue* value = nullptr;
  Check(api_, api_.KernelContext_GetInput(handle_, index, &value));
  if (!value) Fail("input ", index, " is missing");

  OrtTensorTypeAndShapeInfo* info = nullptr;
  Check(api_, api_.GetTensorTypeAndShape(value, &info));
  const auto release = [this](OrtTensorTypeAndShapeInfo* done) { api_.ReleaseTensorTypeAndShapeInfo(done); };
  const std::unique_ptr<OrtTensorTypeAndShapeInfo, decltype(release)> owner(info, release);

  Tensor tensor{};
  size_t rank = 0;
  Check(api_, api_.GetTensorElementType(info, &tensor.type));
  Check(api_, api_.GetDimensionsCount(info, &rank));
  tensor.dims.resize(rank);
  Check(api_, api_.GetDimensions(info, tensor.dims.data(), rank));
  tensor.size = SizeOf(tensor.dims);

  // Version 18 has no entry for constant data.
  void* data = nullptr;
  Check(api_, api_.GetTensorMutableData(const_cast<OrtValue*>(value), &data));
  tensor.data = data;
  return tensor;
}

bool Context::HasInput(size_t index) const {
  size_t count = 0;
  Check(api_, api_.KernelContext_GetInputCount(handle_, &count));
  return index < count;
}

void* Context::Allocate(size_t index, const Dims& dims) const {
  OrtValue* value = nullptr;
  Check(api_, api_.KernelContext_GetOutput(handle_, index, dims.data(), dims.size(), &value));
  if (!value) Fail("output ", index, " is missing");
  void* data = nullptr;
  Check(api_, api_.GetTensorMutableData(value, &data));
  return data;
}

void Context::RunTasks(int64_t count, void (*call)(const void*, int64_t), const void* task) const {
  if (count == 1) return call(task, 0);
  Tasks tasks{call, task};
  Check(api_, api_.KernelContext_ParallelFor(handle_, Tasks::Run, count, 0, &tasks));
  if (tasks.failed_index != SIZE_MAX) FailWith(tasks.error);
}

}  // namespace dragon
