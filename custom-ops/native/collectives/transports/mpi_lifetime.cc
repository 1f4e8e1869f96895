#include "collectives/transports/mpi_lifetime.h"

#include <mpi.h>

#include <atomic>
#include <memory>
#include <thread>

#include "collectives/transports/event.h"

namespace dragon {
namespace {

struct MainThread {
  Event initialized, stop;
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
  auto* main = new MainThread;
  main->thread = std::thread([main, &support] {
    MPI_Init_thread(nullptr, nullptr, MPI_THREAD_MULTIPLE, &support);
    main->initialized.Set();
    main->stop.Wait();
    MPI_Finalize();
  });
  main->initialized.Wait();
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
  main->stop.Set();
  main->thread.join();
}

}  // namespace dragon
