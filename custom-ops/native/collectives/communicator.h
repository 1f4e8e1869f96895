#pragma once

#include <atomic>
#include <memory>
#include <string_view>
#include <vector>

#include "collectives/group.h"
#include "collectives/transport.h"

namespace dragon {

struct Traffic {
  std::atomic<uint64_t> collectives{0};
  std::atomic<uint64_t> bytes{0};
};

// A group over any transport. It moves no data until the ranks have shown that they are in the same call.
class Communicator final : public Group {
 public:
  explicit Communicator(std::unique_ptr<Transport> transport,
                        std::shared_ptr<Traffic> traffic = std::make_shared<Traffic>())
      : transport_(std::move(transport)), traffic_(std::move(traffic)) {}

  int rank() const override { return transport_->rank(); }
  int size() const override { return transport_->size(); }
  const Traffic& traffic() const { return *traffic_; }

  void AllGather(std::string_view tag, const double* mine, size_t count, double* all) override;
  void AllReduceMean(std::string_view tag, const float* x, size_t count, float* y) override;
  void Broadcast(void* data, size_t bytes, int root);
  void Barrier();
  std::shared_ptr<Communicator> Subgroup(const std::vector<int>& ranks);

  void Abort(const std::string& reason) { transport_->Abort(reason); }
  void Leave() { transport_->Leave(); }

 private:
  void Agree(std::string_view tag, size_t count, size_t element_bytes);

  std::unique_ptr<Transport> transport_;
  std::shared_ptr<Traffic> traffic_;
};

}  // namespace dragon
