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

void Communicator::Agree(std::string_view tag, size_t count, size_t element_bytes) {
  Call mine{Hash(tag), count, element_bytes, {}};
  tag.copy(mine.tag_start, sizeof mine.tag_start - 1);
  std::vector<Call> calls(size());
  transport_->AllGather(&mine, sizeof mine, calls.data());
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
  Agree(tag, count, sizeof(double));
  if (count) transport_->AllGather(mine, count * sizeof(double), all);
}

void Communicator::AllReduceMean(std::string_view tag, const float* x, size_t count, float* y) {
  Agree(tag, count, sizeof(float));
  if (count) transport_->AllReduceMean(x, count, y);
}

void Communicator::Broadcast(void* data, size_t bytes, int root) {
  Agree("a broadcast from rank " + std::to_string(root), bytes, 1);
  if (bytes) transport_->Broadcast(data, bytes, root);
}

void Communicator::Barrier() { Agree("a barrier", 0, 0); }

std::shared_ptr<Communicator> Communicator::Subgroup(const std::vector<int>& ranks) {
  return std::make_shared<Communicator>(transport_->Subgroup(ranks), traffic_);
}

}  // namespace dragon
