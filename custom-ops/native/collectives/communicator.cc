#include "collectives/communicator.h"

#include <stdexcept>
#include <string>

namespace dragon {
namespace {

// 128 bytes that say which call a rank is in.
struct Call {
  uint64_t tag_hash;
  uint64_t count;
  uint64_t element_bytes;
  char tag_start[104];

  bool Matches(const Call& other) const {
    return tag_hash == other.tag_hash && count == other.count && element_bytes == other.element_bytes;
  }

  std::string Describe() const {
    const std::string amount = std::to_string(count) + (element_bytes == 1 ? " bytes" : " values");
    return tag_start + (element_bytes ? " with " + amount : "");
  }
};

// FNV-1a, since std::hash may differ between the machines of one group.
uint64_t Hash(std::string_view text) {
  uint64_t hash = 0xcbf29ce484222325;
  for (const unsigned char byte : text) hash = (hash ^ byte) * 0x100000001b3;
  return hash;
}

}  // namespace

void Communicator::Agree(Transport& transport, std::string_view tag, size_t count, size_t element_bytes) {
  Call mine{Hash(tag), count, element_bytes, {}};
  tag.copy(mine.tag_start, sizeof mine.tag_start - 1);
  std::vector<Call> calls(size());
  transport.AllGather(&mine, sizeof mine, calls.data());
  for (int other = 1; other < size(); ++other) {
    if (calls[other].Matches(calls[0])) continue;
    const std::string reason = "the ranks disagree: rank 0 is at " + calls[0].Describe() + ", and rank " +
                               std::to_string(other) + " at " + calls[other].Describe() +
                               ". Every rank must run the same model and make the same calls";
    Abort(reason);
    throw std::runtime_error(FailureMessage(reason));
  }
  traffic_->collectives += 1;
  traffic_->bytes += count * element_bytes;
}

void Communicator::AllGather(std::string_view tag, const double* mine, size_t count, double* all) {
  Agree(*transport_, tag, count, sizeof(double));
  if (count) transport_->AllGather(mine, count * sizeof(double), all);
}

void Communicator::Average(Transport& transport, std::string_view tag, const float* x, size_t count,
                           float* y) {
  Agree(transport, tag, count, sizeof(float));
  if (count) transport.AllReduceMean(x, count, y);
}

void Communicator::AllReduceMean(std::string_view tag, const float* x, size_t count, float* y) {
  Average(*transport_, tag, x, count, y);
}

void Communicator::StartMean(int64_t bucket, std::string_view tag, std::vector<float> x) {
  const std::lock_guard lock(mutex_);
  if (started_.count(bucket)) {
    throw std::runtime_error(
        "bucket " + std::to_string(bucket) +
        " is already under way. Give each AllReduceStart a bucket of its own, and an AllReduceWait");
  }
  const auto values = std::make_shared<std::vector<float>>(std::move(x));
  const auto average = [this, values, tag = std::string(tag)] {
    Average(*second_transport_, tag, values->data(), values->size(), values->data());
  };
  started_[bucket] = {values, background_.Submit(average)};
}

std::vector<float> Communicator::FinishMean(int64_t bucket) {
  std::unique_lock lock(mutex_);
  const auto entry = started_.extract(bucket);
  lock.unlock();
  if (!entry) throw std::runtime_error("no AllReduceStart has started bucket " + std::to_string(bucket));
  background_.Wait(entry.mapped().task);
  return std::move(*entry.mapped().values);
}

void Communicator::Leave() {
  transport_->Leave();
  background_.Drain();
}

void Communicator::Broadcast(void* data, size_t bytes, int root) {
  Agree(*transport_, "a broadcast from rank " + std::to_string(root), bytes, 1);
  if (bytes) transport_->Broadcast(data, bytes, root);
}

void Communicator::Barrier() { Agree(*transport_, "a barrier", 0, 0); }

std::shared_ptr<Communicator> Communicator::Subgroup(const std::vector<int>& ranks) {
  return std::make_shared<Communicator>(transport_->Subgroup(ranks), traffic_);
}

}  // namespace dragon
