#include "collectives/background.h"

#include <stdexcept>

namespace dragon {

Background::~Background() {
  std::unique_lock lock(mutex_);
  stopped_ = true;
  changed_.notify_all();
  lock.unlock();
  if (thread_.joinable()) thread_.join();
}

uint64_t Background::Submit(std::function<void()> task) {
  const std::lock_guard lock(mutex_);
  if (!thread_.joinable()) thread_ = std::thread(&Background::Serve, this);
  queue_.push_back(std::move(task));
  changed_.notify_all();
  return finished_ + queue_.size();
}

void Background::Wait(uint64_t tasks) {
  std::unique_lock lock(mutex_);
  changed_.wait(lock, [&] { return finished_ >= tasks; });
  if (failure_) throw std::runtime_error(*failure_);
}

void Background::Drain() {
  std::unique_lock lock(mutex_);
  changed_.wait(lock, [&] { return queue_.empty(); });
}

void Background::Serve() {
  for (std::unique_lock lock(mutex_);;) {
    changed_.wait(lock, [&] { return stopped_ || !queue_.empty(); });
    if (stopped_) return;
    const std::function<void()> task = std::move(queue_.front());
    std::optional<std::string> failure = failure_;
    lock.unlock();
    try {
      if (!failure) task();
    } catch (const std::exception& error) {
      failure = error.what();
    }
    lock.lock();
    failure_ = failure;
    queue_.pop_front();
    ++finished_;
    changed_.notify_all();
  }
}

}  // namespace dragon
