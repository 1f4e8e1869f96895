#include "collectives/transports/mpi_lifetime.h"

#include <mpi.h>

#include <atomic>
#include <future>
#include <thread>

namespace dragon {
namespace {

struct MainThread {
  std::promise<void> stop;
  std::thread thread;
};

// Never destroyed unless it has ended: after a failure the process exits with the thread still waiting.
std::atomic<MainThread*> main_thread{nullptr};

int Start() {
  int running = 0, support = MPI_THREAD_SINGLE;
  MPI_Initialized(&running);
  if (running) {
    MPI_Query_thread(&support);
    return support;
  }
  std::packaged_task<void()> initialize(
      [&] { MPI_Init_thread(nullptr, nullptr, MPI_THREAD_MULTIPLE, &support); });
  const std::future<void> initialized = initialize.get_future();
  auto* main = new MainThread;
  main->thread =
      std::thread([initialize = std::move(initialize), stopped = main->stop.get_future()]() mutable {
        initialize();
        stopped.wait();
        MPI_Finalize();
      });
  initialized.wait();
  main_thread = main;
  return support;
}

}  // namespace

int InitializeMpi() {
  static const int support = Start();
  return support;
}

void FinalizeMpi() {
  const std::unique_ptr<MainThread> main(main_thread.exchange(nullptr));
  if (!main) return;
  main->stop.set_value();
  main->thread.join();
}

}  // namespace dragon
