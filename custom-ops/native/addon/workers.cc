#include "addon/workers.h"

#include <algorithm>

#include "addon/js.h"

namespace dragon::addon {

Workers::Workers(Napi::Env env)
    : report_done_(decltype(report_done_)::New(env, "dragon-onnx", /*maxQueueSize=*/0, 1, this)) {
  report_done_.Unref(env);
}

Napi::Promise Workers::Submit(const Napi::CallbackInfo& call, Job job) {
  const Napi::Env env = call.Env();
  if (stopped_) throw std::runtime_error("The thread is exiting.");
  const Napi::Array arguments = MakeArray(env, call.Length(), [&](size_t i) { return call[i]; });
  auto owned = std::make_unique<Task>(
      Task{std::move(job), Napi::Promise::Deferred::New(env), Napi::Persistent(arguments), std::nullopt});
  Task* task = owned.get();
  Enqueue(task);
  if (tasks_.empty()) report_done_.Ref(env);
  tasks_.emplace(task, std::move(owned));
  waiting_for_ranks_ += task->job.waits_for_ranks;
  return task->promise.Promise();
}

void Workers::Enqueue(Task* task) {
  static const size_t kMostComputing = std::max(4u, std::thread::hardware_concurrency());
  const bool urgent = task->job.waits_for_ranks;
  const size_t wanted = std::min(tasks_.size() + 1, kMostComputing + waiting_for_ranks_ + urgent);
  while (threads_.size() < wanted) threads_.emplace_back(&Workers::Serve, this);
  {
    const std::lock_guard lock(mutex_);
    queue_.insert(urgent ? queue_.begin() : queue_.end(), task);
  }
  wake_.notify_one();
}

void Workers::Serve() {
  for (;;) {
    std::unique_lock lock(mutex_);
    wake_.wait(lock, [&] { return stopped_ || !queue_.empty(); });
    if (stopped_) return;
    Task* task = queue_.front();
    queue_.pop_front();
    lock.unlock();
    try {
      task->job.work();
    } catch (const std::exception& error) {
      task->error = error.what();
    }
    report_done_.NonBlockingCall(task);
  }
}

void Workers::OnDone(Napi::Env env, Napi::Function, Workers* workers, Task* task) {
  // Null when the JavaScript thread is gone, and `workers` with it.
  if (env != nullptr && !workers->stopped_) workers->Settle(env, task);
}

void Workers::Settle(Napi::Env env, Task* done) {
  const std::unique_ptr<Task> task = std::move(tasks_.extract(done).mapped());
  waiting_for_ranks_ -= task->job.waits_for_ranks;
  if (tasks_.empty()) report_done_.Unref(env);
  try {
    if (task->error) throw std::runtime_error(*task->error);
    task->promise.Resolve(task->job.result ? task->job.result(env) : env.Undefined());
  } catch (const std::exception& error) {
    task->promise.Reject(Napi::Error::New(env, error.what()).Value());
  }
}

void Workers::Stop() {
  {
    const std::lock_guard lock(mutex_);
    stopped_ = true;
  }
  wake_.notify_all();
  for (const auto& [task, owner] : tasks_) {
    if (task->job.cancel) task->job.cancel();
  }
  for (std::thread& thread : threads_) thread.join();
  threads_.clear();
  tasks_.clear();
}

}  // namespace dragon::addon
