// Ranks in one process read and write each other's buffers directly, between two meetings.
#include "collectives/transports/local_transport.h"

#include <algorithm>
#include <condition_variable>
#include <cstring>
#include <list>
#include <map>
#include <mutex>
#include <numeric>
#include <stdexcept>

namespace dragon {
namespace {

enum class Seat { kFree, kTaken, kLeft };

struct Buffers {
  const void* in;
  void* out;
};

// Where the members of one group or subgroup meet.
struct Table {
  explicit Table(size_t size) : buffers(size), arrived(size) {}

  std::vector<Buffers> buffers;
  std::vector<bool> arrived;
  uint64_t meetings = 0;
};

// What a group and its subgroups share.
struct Room {
  Room(std::string name, int size) : name(std::move(name)), seats(size, Seat::kFree) {}

  const std::string name;
  std::mutex mutex;
  std::condition_variable changed;
  std::vector<Seat> seats;
  // By the members' seats, and the number of times that their transport was duplicated.
  std::map<std::pair<std::vector<int>, int>, Table> tables;
  std::string failure;
};

class LocalTransport final : public Transport {
 public:
  LocalTransport(std::shared_ptr<Room> room, std::vector<int> seats, int rank, Timeout timeout, int copy = 0)
      : room_(std::move(room)), seats_(std::move(seats)), rank_(rank), timeout_(timeout), copy_(copy) {
    const std::lock_guard lock(room_->mutex);
    table_ = &room_->tables.try_emplace({seats_, copy_}, seats_.size()).first->second;
  }

  int rank() const override { return rank_; }
  int size() const override { return static_cast<int>(seats_.size()); }

  void AllGather(const void* mine, size_t bytes, void* all) override {
    Share({mine, all}, [&](const Buffers* ranks) {
      for (int r = 0; r < size(); ++r) std::memmove(static_cast<char*>(all) + r * bytes, ranks[r].in, bytes);
    });
  }

  // Each rank averages one slice for everybody, so all get the same bits.
  void AllReduceMean(const float* x, size_t count, float* y) override {
    Share({x, y}, [&](const Buffers* ranks) {
      const size_t end = count * (rank_ + 1) / size();
      for (size_t start = count * rank_ / size(); start < end; start += kBlock) {
        AverageBlock(ranks, start, std::min(kBlock, end - start));
      }
    });
  }

  void Broadcast(void* data, size_t bytes, int root) override {
    Share({data, data}, [&](const Buffers* ranks) {
      if (data != ranks[root].in) std::memmove(data, ranks[root].in, bytes);
    });
  }

  std::unique_ptr<Transport> Subgroup(const std::vector<int>& ranks) override {
    std::vector<int> seats;
    for (const int r : ranks) seats.push_back(seats_.at(r));
    const int rank = std::find(ranks.begin(), ranks.end(), rank_) - ranks.begin();
    return std::make_unique<LocalTransport>(room_, std::move(seats), rank, timeout_);
  }

  std::unique_ptr<Transport> Duplicate() override {
    return std::make_unique<LocalTransport>(room_, seats_, rank_, timeout_, copy_ + 1);
  }

  void Abort(const std::string& reason) override {
    const std::lock_guard lock(room_->mutex);
    RecordFailure(reason);
  }

  void Leave() override {
    const std::lock_guard lock(room_->mutex);
    room_->seats[seats_[rank_]] = Seat::kLeft;
    room_->changed.notify_all();
  }

 private:
  static constexpr size_t kBlock = 2048;

  void AverageBlock(const Buffers* ranks, size_t start, size_t count) const {
    float sum[kBlock] = {};
    for (int r = 0; r < size(); ++r) {
      const float* x = static_cast<const float*>(ranks[r].in) + start;
      for (size_t i = 0; i < count; ++i) sum[i] += x[i];
    }
    const float rank_count = size();
    for (size_t i = 0; i < count; ++i) sum[i] /= rank_count;
    for (int r = 0; r < size(); ++r) std::copy_n(sum, count, static_cast<float*>(ranks[r].out) + start);
  }

  template <class Work>
  void Share(Buffers mine, Work work) {
    std::unique_lock lock(room_->mutex);
    MeetOrFail(lock, mine);
    lock.unlock();
    work(table_->buffers.data());
    lock.lock();
    // Nothing may cut this wait short: the others are reading our buffers, and are sure to come.
    const uint64_t meeting = Arrive();
    room_->changed.wait(lock, [&] { return table_->meetings != meeting; });
  }

  void MeetOrFail(std::unique_lock<std::mutex>& lock, Buffers mine) {
    if (!Broken()) {
      table_->buffers[rank_] = mine;
      const uint64_t meeting = Arrive();
      const auto met = [&] { return table_->meetings != meeting; };
      room_->changed.wait_for(lock, timeout_, [&] { return met() || Broken(); });
      if (met()) return;
      const auto late = std::find(table_->arrived.begin(), table_->arrived.end(), false);
      RecordFailure(TimeoutReason(RankName(seats_[late - table_->arrived.begin()]), timeout_));
    }
    throw std::runtime_error(FailureMessage(room_->failure));
  }

  // The rest need the room's lock.

  uint64_t Arrive() {
    const uint64_t meeting = table_->meetings;
    std::vector<bool>& arrived = table_->arrived;
    arrived[rank_] = true;
    if (std::find(arrived.begin(), arrived.end(), false) == arrived.end()) {
      std::fill(arrived.begin(), arrived.end(), false);
      ++table_->meetings;
      room_->changed.notify_all();
    }
    return meeting;
  }

  bool Broken() {
    for (const int seat : seats_) {
      if (room_->seats[seat] == Seat::kLeft) RecordFailure(RankName(seat) + " has died or closed the group");
    }
    return !room_->failure.empty();
  }

  void RecordFailure(const std::string& reason) {
    if (!room_->failure.empty()) return;
    room_->failure = reason;
    room_->changed.notify_all();
  }

  static std::string RankName(int seat) { return "rank " + std::to_string(seat); }

  const std::shared_ptr<Room> room_;
  const std::vector<int> seats_;  // The rank, in the whole group, of each member.
  const int rank_;
  const Timeout timeout_;
  const int copy_;
  Table* table_;
};

// False for a room that is being left: its name is free for a new group, while unreleased sessions keep it
// alive.
bool TakeSeat(Room& room, int rank, int size) {
  const std::lock_guard lock(room.mutex);
  const int seats = static_cast<int>(room.seats.size());
  const auto any = [&](Seat state) { return std::count(room.seats.begin(), room.seats.end(), state) > 0; };
  if (any(Seat::kLeft) && (!any(Seat::kTaken) || seats != size || room.seats[rank] == Seat::kLeft))
    return false;
  const std::string group = "The local group '" + room.name + "' ";
  if (seats != size) {
    throw std::runtime_error(group + "has " + std::to_string(seats) + " ranks, not " + std::to_string(size) +
                             ".");
  }
  if (room.seats[rank] == Seat::kTaken) {
    throw std::runtime_error(group + "already has a rank " + std::to_string(rank) +
                             ". Close it, or give this group another name.");
  }
  room.seats[rank] = Seat::kTaken;
  return true;
}

std::shared_ptr<Room> EnterRoom(const std::string& name, int rank, int size) {
  static std::mutex mutex;
  static std::list<std::weak_ptr<Room>> rooms;
  const std::lock_guard lock(mutex);
  rooms.remove_if([](const auto& room) { return room.expired(); });
  for (const auto& known : rooms) {
    const auto room = known.lock();
    if (room && room->name == name && TakeSeat(*room, rank, size)) return room;
  }
  const auto room = std::make_shared<Room>(name, size);
  TakeSeat(*room, rank, size);
  rooms.push_back(room);
  return room;
}

}  // namespace

std::unique_ptr<Transport> JoinLocalGroup(const std::string& name, int rank, int size, Timeout timeout) {
  std::vector<int> seats(size);
  std::iota(seats.begin(), seats.end(), 0);
  return std::make_unique<LocalTransport>(EnterRoom(name, rank, size), std::move(seats), rank, timeout);
}

}  // namespace dragon
