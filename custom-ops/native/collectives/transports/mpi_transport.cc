// MPI has no timeouts, so we poll its non-blocking collectives. One that is given up cannot be cancelled and
// may still be written to: MPI therefore sees only staging memory, which a failed group never frees.
#include "collectives/transports/mpi_transport.h"

#include <mpi.h>

#include <algorithm>
#include <atomic>
#include <cstring>
#include <list>
#include <mutex>
#include <optional>
#include <stdexcept>
#include <thread>

#include "collectives/transports/event.h"
#include "collectives/transports/mpi_lifetime.h"

namespace dragon {
namespace {

using namespace std::chrono_literals;

constexpr size_t kChunkBytes = 16 << 20;
constexpr size_t kLongestReason = 1000;
constexpr int kAbortTag = 1;
constexpr int kSubgroupTag = 2;
constexpr int kExitTag = 3;
constexpr Timeout kLongestWaitAtExit = 30s;

struct FailedGroup {
  MPI_Comm comm;
  Timeout timeout;
};

std::atomic<bool> any_failed{false};
std::mutex failed_group_mutex;
std::optional<FailedGroup> failed_group;

void RecordFailure(FailedGroup group) {
  any_failed = true;
  const std::lock_guard lock(failed_group_mutex);
  if (!failed_group) failed_group = group;
}

void Check(int code) {
  if (code == MPI_SUCCESS) return;
  char text[MPI_MAX_ERROR_STRING];
  int length = 0;
  MPI_Error_string(code, text, &length);
  throw std::runtime_error("MPI reports " + std::string(text, length));
}

// For the calls that have no non-blocking form. A late one is left behind on its thread.
template <class Make>
MPI_Comm MakeCommWithin(Timeout timeout, Make make) {
  struct Result {
    Event done;
    MPI_Comm comm = MPI_COMM_NULL;
    std::optional<std::string> failure;
  };
  const auto result = std::make_shared<Result>();
  std::thread([result, make = std::move(make)]() mutable {
    try {
      result->comm = make();
    } catch (const std::exception& error) {
      result->failure = error.what();
    }
    result->done.Set();
  }).detach();
  if (result->done.WaitFor(timeout)) {
    if (result->failure) throw std::runtime_error(*result->failure);
    return result->comm;
  }
  any_failed = true;
  throw std::runtime_error(TimeoutReason("a rank", timeout));
}

int RankIn(MPI_Comm comm) {
  int rank = 0;
  Check(MPI_Comm_rank(comm, &rank));
  return rank;
}

int SizeOf(MPI_Comm comm) {
  int size = 0;
  Check(MPI_Comm_size(comm, &size));
  return size;
}

MPI_Comm DuplicateOf(MPI_Comm parent) {
  MPI_Comm comm;
  Check(MPI_Comm_dup(parent, &comm));
  Check(MPI_Comm_set_errhandler(comm, MPI_ERRORS_RETURN));
  return comm;
}

// What a group and its subgroups share.
class World {
 public:
  World(MPI_Comm comm, Timeout timeout) : comm_(comm), timeout_(timeout) {}

  ~World() {
    if (!failure_.empty()) static_cast<void>(memory_.release());
  }

  Timeout timeout() const { return timeout_; }

  // For one transport, since several may be at work at once.
  std::vector<char>& NewStaging() {
    const std::lock_guard lock(mutex_);
    return memory_->stagings.emplace_back();
  }

  // Runs `work`, unless the group has failed. Its failure becomes the group's.
  template <class Work>
  auto Attempt(Work work) {
    try {
      ThrowIfStopped();
      return work();
    } catch (const std::exception& error) {
      throw std::runtime_error(FailureMessage(Fail(error.what(), /*tell_others=*/true)));
    }
  }

  void Wait(MPI_Request request) {
    const auto start = std::chrono::steady_clock::now();
    for (int done = 0; Check(MPI_Test(&request, &done, MPI_STATUS_IGNORE)), !done;) {
      const auto waited = std::chrono::steady_clock::now() - start;
      if (waited > timeout_) throw std::runtime_error(TimeoutReason("a rank", timeout_));
      if (waited < 20ms) {
        std::this_thread::yield();
      } else {
        ReceiveAbort();
        ThrowIfStopped();
        std::this_thread::sleep_for(100us);
      }
    }
  }

  // Gives the first reason.
  std::string Fail(const std::string& reason, bool tell_others) {
    const std::lock_guard lock(mutex_);
    if (failure_.empty()) {
      failure_ = reason;
      RecordFailure({comm_, timeout_});
      if (tell_others) SendAbort();
    }
    return failure_;
  }

  void Leave() { left_ = true; }

 private:
  struct Memory {
    std::list<std::vector<char>> stagings;
    char reason[kLongestReason] = {};
  };

  void ThrowIfStopped() {
    if (left_) throw std::runtime_error("rank " + std::to_string(RankIn(comm_)) + " has closed the group");
    const std::lock_guard lock(mutex_);
    if (!failure_.empty()) throw std::runtime_error(failure_);
  }

  // Spares the others the wait for their timeout, which still catches a notice that is lost.
  void SendAbort() {
    const int length = static_cast<int>(failure_.copy(memory_->reason, kLongestReason));
    for (int other = 0; other < SizeOf(comm_); ++other) {
      MPI_Request request;
      if (MPI_Isend(memory_->reason, length, MPI_CHAR, other, kAbortTag, comm_, &request) == MPI_SUCCESS) {
        MPI_Request_free(&request);
      }
    }
  }

  void ReceiveAbort() {
    int waiting = 0;
    // A matched probe, so that no other thread can take the notice in between.
    MPI_Message notice;
    Check(MPI_Improbe(MPI_ANY_SOURCE, kAbortTag, comm_, &waiting, &notice, MPI_STATUS_IGNORE));
    if (!waiting) return;
    char reason[kLongestReason + 1] = {};
    Check(MPI_Mrecv(reason, kLongestReason, MPI_CHAR, &notice, MPI_STATUS_IGNORE));
    Fail(reason, /*tell_others=*/false);
  }

  const MPI_Comm comm_;
  const Timeout timeout_;
  std::unique_ptr<Memory> memory_ = std::make_unique<Memory>();
  std::atomic<bool> left_{false};
  std::mutex mutex_;
  std::string failure_;
};

// Communicators are left to MPI_Finalize: freeing one is itself a collective.
class MpiTransport final : public Transport {
 public:
  MpiTransport(std::shared_ptr<World> world, MPI_Comm comm)
      : world_(std::move(world)),
        staging_(world_->NewStaging()),
        comm_(comm),
        rank_(RankIn(comm)),
        size_(SizeOf(comm)) {}

  int rank() const override { return rank_; }
  int size() const override { return size_; }

  void AllGather(const void* mine, size_t bytes, void* all) override {
    InChunks(bytes, [&](size_t start, size_t length, MPI_Request* request) {
      char* staging = Staging(length * size_);
      std::memcpy(staging + length * rank_, static_cast<const char*>(mine) + start, length);
      Check(MPI_Iallgather(MPI_IN_PLACE, 0, MPI_BYTE, staging, length, MPI_BYTE, comm_, request));
      world_->Wait(*request);
      for (int r = 0; r < size_; ++r) {
        std::memcpy(static_cast<char*>(all) + bytes * r + start, staging + length * r, length);
      }
    });
  }

  void AllReduceMean(const float* x, size_t count, float* y) override {
    InChunks(count * sizeof(float), [&](size_t start, size_t length, MPI_Request* request) {
      const size_t first = start / sizeof(float), values = length / sizeof(float);
      // Not MPI_IN_PLACE: Open MPI then reduces over a tree, whose root sends the whole log2(ranks) times.
      float* mine = reinterpret_cast<float*>(Staging(2 * length));
      float* sum = mine + values;
      std::copy_n(x + first, values, mine);
      Check(MPI_Iallreduce(mine, sum, values, MPI_FLOAT, MPI_SUM, comm_, request));
      world_->Wait(*request);
      std::transform(sum, sum + values, y + first, [ranks = float(size_)](float s) { return s / ranks; });
    });
  }

  void Broadcast(void* data, size_t bytes, int root) override {
    InChunks(bytes, [&](size_t start, size_t length, MPI_Request* request) {
      char* staging = Staging(length);
      if (rank_ == root) std::memcpy(staging, static_cast<char*>(data) + start, length);
      Check(MPI_Ibcast(staging, length, MPI_BYTE, root, comm_, request));
      world_->Wait(*request);
      if (rank_ != root) std::memcpy(static_cast<char*>(data) + start, staging, length);
    });
  }

  std::unique_ptr<Transport> Subgroup(const std::vector<int>& ranks) override {
    const auto make = [parent = comm_, ranks] {
      MPI_Group all, members;
      MPI_Comm comm;
      Check(MPI_Comm_group(parent, &all));
      Check(MPI_Group_incl(all, static_cast<int>(ranks.size()), ranks.data(), &members));
      Check(MPI_Comm_create_group(parent, members, kSubgroupTag, &comm));
      Check(MPI_Comm_set_errhandler(comm, MPI_ERRORS_RETURN));
      MPI_Group_free(&members);
      MPI_Group_free(&all);
      return comm;
    };
    return Derive(make);
  }

  std::unique_ptr<Transport> Duplicate() override {
    return Derive([parent = comm_] { return DuplicateOf(parent); });
  }

  void Abort(const std::string& reason) override { world_->Fail(reason, /*tell_others=*/true); }
  void Leave() override { world_->Leave(); }

 private:
  template <class Make>
  std::unique_ptr<Transport> Derive(Make make) {
    const MPI_Comm comm = world_->Attempt([&] { return MakeCommWithin(world_->timeout(), make); });
    return std::make_unique<MpiTransport>(world_, comm);
  }

  char* Staging(size_t bytes) {
    if (staging_.size() < bytes) staging_.resize(bytes);
    return staging_.data();
  }

  // Keeps the staging memory small, and counts within MPI's int.
  template <class Exchange>
  void InChunks(size_t bytes, Exchange exchange) {
    world_->Attempt([&] {
      for (size_t start = 0; start < bytes; start += kChunkBytes) {
        MPI_Request request;
        exchange(start, std::min(kChunkBytes, bytes - start), &request);
      }
    });
  }

  const std::shared_ptr<World> world_;
  std::vector<char>& staging_;
  const MPI_Comm comm_;
  const int rank_;
  const int size_;
};

MPI_Comm DuplicateWorld() {
  if (InitializeMpi() < MPI_THREAD_MULTIPLE) throw std::runtime_error("this MPI lacks MPI_THREAD_MULTIPLE");
  return DuplicateOf(MPI_COMM_WORLD);
}

std::unique_ptr<Transport> Join(Timeout timeout) try {
  static std::mutex one_at_a_time;
  const std::lock_guard lock(one_at_a_time);
  const MPI_Comm comm = MakeCommWithin(timeout, DuplicateWorld);
  return std::make_unique<MpiTransport>(std::make_shared<World>(comm, timeout), comm);
} catch (const std::exception& error) {
  throw std::runtime_error(FailureMessage(error.what()));
}

// mpirun kills every rank once one exits unfinalised, and one that is behind has yet to report the failure.
// No barrier will do, since the ranks have given up different collectives.
void AwaitOtherExits(const FailedGroup& group) try {
  std::vector<MPI_Request> requests;
  for (int other = 0; other < SizeOf(group.comm); ++other) {
    Check(MPI_Irecv(nullptr, 0, MPI_BYTE, other, kExitTag, group.comm, &requests.emplace_back()));
    Check(MPI_Isend(nullptr, 0, MPI_BYTE, other, kExitTag, group.comm, &requests.emplace_back()));
  }
  const auto deadline = std::chrono::steady_clock::now() + std::min(group.timeout, kLongestWaitAtExit);
  for (int done = 0; !done && std::chrono::steady_clock::now() < deadline; std::this_thread::sleep_for(1ms)) {
    Check(MPI_Testall(static_cast<int>(requests.size()), requests.data(), &done, MPI_STATUSES_IGNORE));
  }
} catch (const std::runtime_error&) {
  // A rank cannot be reached, and the group's failure has been reported already.
}

void Exit(bool succeeded) {
  if (succeeded && !any_failed) return FinalizeMpi();
  const std::lock_guard lock(failed_group_mutex);
  if (failed_group) AwaitOtherExits(*failed_group);
}

}  // namespace
}  // namespace dragon

const dragon::MpiLibrary* DragonGetMpiLibrary() {
  static constexpr dragon::MpiLibrary library{dragon::Join, dragon::Exit};
  return &library;
}
