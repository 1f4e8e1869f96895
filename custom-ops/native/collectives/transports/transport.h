#pragma once

#include <chrono>
#include <cstddef>
#include <memory>
#include <sstream>
#include <string>
#include <vector>

namespace dragon {

using Timeout = std::chrono::milliseconds;

// Moves bytes between ranks, trusting them to agree on sizes. A call throws std::runtime_error when it has
// waited for longer than the timeout. A transport and its subgroups fail together, and for good.
class Transport {
 public:
  virtual ~Transport() = default;

  virtual int rank() const = 0;
  virtual int size() const = 0;

  virtual void AllGather(const void* mine, size_t bytes, void* all) = 0;
  virtual void AllReduceMean(const float* x, size_t count, float* y) = 0;
  virtual void Broadcast(void* data, size_t bytes, int root) = 0;

  // `ranks` is sorted and holds this rank. Only those ranks make the call.
  virtual std::unique_ptr<Transport> Subgroup(const std::vector<int>& ranks) = 0;
  // The same ranks again, for calls that run beside those on this transport. Every rank makes the call.
  virtual std::unique_ptr<Transport> Duplicate() = 0;

  // Fails the waiting and later calls of every rank. Any thread may call these two.
  virtual void Abort(const std::string& reason) = 0;
  // Fails only the calls that need this rank.
  virtual void Leave() = 0;
};

inline std::string FailureMessage(const std::string& reason) {
  return "The process group failed: " + reason + ".";
}

inline std::string TimeoutReason(const std::string& who, Timeout timeout) {
  std::ostringstream text;
  text << who << " did not answer within " << timeout.count() / 1000.0
       << " s. If it is only slow, raise the group's timeout";
  return text.str();
}

}  // namespace dragon
