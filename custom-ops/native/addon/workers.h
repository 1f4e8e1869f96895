// Threads of our own. On libuv's four, ranks that wait for each other would deadlock and starve file access.
#pragma once

#include <napi.h>

#include <condition_variable>
#include <deque>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <thread>
#include <unordered_map>
#include <vector>

namespace dragon::addon {

struct Job {
  // On a worker thread. What it throws rejects the promise.
  std::function<void()> work;
  // These two on the JavaScript thread; both may be absent.
  std::function<Napi::Value(Napi::Env)> result = nullptr;
  std::function<void()> cancel = nullptr;
  // Such a job never queues for a thread.
  bool waits_for_ranks = false;
};

// One for each JavaScript thread, which alone calls it.
class Workers {
 public:
  explicit Workers(Napi::Env env);

  // Keeps the arguments of the call alive until the job is done.
  Napi::Promise Submit(const Napi::CallbackInfo& call, Job job);

  // Cancels the jobs and waits for them, since the memory that they use is about to go.
  void Stop();

 private:
  struct Task {
    Job job;
    Napi::Promise::Deferred promise;
    Napi::Reference<Napi::Array> arguments;
    std::optional<std::string> error;
  };

  static void OnDone(Napi::Env env, Napi::Function, Workers* workers, Task* task);
  void Settle(Napi::Env env, Task* done);
  void Enqueue(Task* task);
  void Serve();

  Napi::TypedThreadSafeFunction<Workers, Task, OnDone> report_done_;
  std::unordered_map<Task*, std::unique_ptr<Task>> tasks_;
  std::vector<std::thread> threads_;
  size_t waiting_for_ranks_ = 0;

  std::mutex mutex_;
  std::condition_variable wake_;
  std::deque<Task*> queue_;
  bool stopped_ = false;
};

inline Workers& WorkersOf(Napi::Env env) { return *env.GetInstanceData<Workers>(); }

}  // namespace dragon::addon
