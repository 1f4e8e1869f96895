// The schedule is as unfair as CUDA allows: a lane runs until it needs its warp, and a warp until it needs
// its block. In one direction or the other, a read that lacks its barrier comes before the write that it
// wants, or after the next one.
#include "grid.h"

#include <algorithm>
#include <deque>
#include <stdexcept>

#include "fiber.h"

namespace emulation {
namespace {

constexpr unsigned kWarpSize = 32;

enum class State { kReady, kAtShuffle, kAtBarrier, kFinished };

void ThreadBody();

struct Thread {
  Fiber fiber{ThreadBody};
  State state;
  dim3 index;
  // What it brought to the barrier or shuffle where it waits.
  int barrier_line;
  unsigned members;
  int lane_mask;
  uint64_t sent, received;
};

std::deque<Thread> threads;
Thread* current;
const std::function<void()>* kernel;
const Settings* active;

void Wait(State state) {
  current->state = state;
  current->fiber.Yield();
}

void ThreadBody() {
  while (true) {
    (*kernel)();
    Wait(State::kFinished);
  }
}

template <class Visit>
void InOrder(unsigned count, Visit visit) {
  for (unsigned i = 0; i < count; ++i) visit(active->reversed ? count - 1 - i : i);
}

unsigned CountIn(State state, unsigned first, unsigned count) {
  const auto begin = threads.begin() + first;
  return std::count_if(begin, begin + count, [state](const Thread& thread) { return thread.state == state; });
}

// False when no lane waits for a shuffle.
bool CompleteShuffle(unsigned first, unsigned lanes) {
  const unsigned waiting = CountIn(State::kAtShuffle, first, lanes);
  if (waiting == 0) return false;
  for (unsigned lane = 0; lane < lanes; ++lane) {
    Thread& thread = threads[first + lane];
    if (waiting != kWarpSize || thread.members != ~0u)
      throw std::logic_error("a shuffle lacks lanes of its warp");
    thread.received = threads[first + (lane ^ thread.lane_mask) % kWarpSize].sent;
    thread.state = State::kReady;
  }
  return true;
}

void RunWarp(unsigned first, unsigned lanes) {
  do {
    InOrder(lanes, [first](unsigned lane) {
      current = &threads[first + lane];
      threadIdx = current->index;
      current->fiber.Resume();
    });
  } while (CompleteShuffle(first, lanes));
}

// False when every thread has finished.
bool CompleteBarrier(unsigned size) {
  if (CountIn(State::kFinished, 0, size) == size) return false;
  for (unsigned i = 0; i < size; ++i) {
    if (threads[i].state != State::kAtBarrier || threads[i].barrier_line != threads[0].barrier_line) {
      throw std::logic_error("a barrier lacks threads of its block");
    }
  }
  return true;
}

void RunBlock(unsigned size) {
  do {
    InOrder((size + kWarpSize - 1) / kWarpSize, [size](unsigned warp) {
      RunWarp(warp * kWarpSize, std::min(kWarpSize, size - warp * kWarpSize));
    });
  } while (CompleteBarrier(size));
}

unsigned Volume(dim3 size) { return size.x * size.y * size.z; }

dim3 Unflatten(unsigned index, dim3 size) {
  return {index % size.x, index / size.x % size.y, index / size.x / size.y};
}

}  // namespace

void Barrier(const char* file, int line) {
  const std::string& removed = active->removed_barrier;
  if (!removed.empty() && removed == std::string(std::strrchr(file, '/') + 1) + ':' + std::to_string(line))
    return;
  current->barrier_line = line;
  Wait(State::kAtBarrier);
}

uint64_t ExchangeInWarp(unsigned members, uint64_t bits, int lane_mask) {
  current->members = members;
  current->sent = bits;
  current->lane_mask = lane_mask;
  Wait(State::kAtShuffle);
  return current->received;
}

void RunGrid(dim3 grid, dim3 block, const std::function<void()>& thread, const Settings& settings) {
  const unsigned size = Volume(block);
  while (threads.size() < size) threads.emplace_back();
  for (unsigned i = 0; i < size; ++i) threads[i].index = Unflatten(i, block);
  gridDim = grid;
  blockDim = block;
  kernel = &thread;
  active = &settings;
  try {
    InOrder(Volume(grid), [&](unsigned index) {
      blockIdx = Unflatten(index, grid);
      RunBlock(size);
    });
  } catch (...) {
    threads.clear();  // They are stuck half-way through the kernel.
    throw;
  }
}

}  // namespace emulation
