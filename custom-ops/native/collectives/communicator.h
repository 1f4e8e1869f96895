#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <mutex>
#include <string_view>
#include <vector>

#include "collectives/background.h"
#include "collectives/transports/transport.h"

namespace dragon {

struct Traffic {
  std::atomic<uint64_t> collectives{0};
  std::atomic<uint64_t> bytes{0};
};

// A group over any transport. It moves no data until the ranks have shown that they are in the same call.
// group.h describes the calls, which throw here.
class Communicator {
 public:
  // Every rank must make its own at the same point.
  explicit Communicator(std::unique_ptr<Transport> transport,
                        std::shared_ptr<Traffic> traffic = std::make_shared<Traffic>())
      : transport_(std::move(transport)),
        second_transport_(transport_->Duplicate()),
        traffic_(std::move(traffic)) {}

  int rank() const { return transport_->rank(); }
  int size() const { return transport_->size(); }
  const Traffic& traffic() const { return *traffic_; }

  void AllGather(std::string_view tag, const double* mine, size_t count, double* all);
  void AllReduceMean(std::string_view tag, const float* x, size_t count, float* y);
  void StartMean(int64_t bucket, std::string_view tag, std::vector<float> x);
  std::vector<float> FinishMean(int64_t bucket);
  void Broadcast(void* data, size_t bytes, int root);
  void Barrier();
  std::shared_ptr<Communicator> Subgroup(const std::vector<int>& ranks);

  void Abort(const std::string& reason) { transport_->Abort(reason); }
  // Returns once no mean is under way in the background.
  void Leave();

 private:
  struct StartedMean {
    std::shared_ptr<std::vector<float>> values;
    uint64_t task;
  };

  void Agree(Transport& transport, std::string_view tag, size_t count, size_t element_bytes);
  void Average(Transport& transport, std::string_view tag, const float* x, size_t count, float* y);

  const std::unique_ptr<Transport> transport_;
  // For the background, whose calls have an order of their own.
  const std::unique_ptr<Transport> second_transport_;
  const std::shared_ptr<Traffic> traffic_;
  std::mutex mutex_;
  std::map<int64_t, StartedMean> started_;
  // Last, because its thread uses the members above until it is destroyed.
  Background background_;
};

}  // namespace dragon
