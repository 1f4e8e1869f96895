// A Communicator as the kernels see it.
#pragma once

#include <exception>
#include <memory>
#include <utility>

#include "collectives/communicator.h"
#include "collectives/group.h"

namespace dragon {

class KernelGroup final : public Group {
 public:
  explicit KernelGroup(std::shared_ptr<Communicator> communicator) : communicator_(std::move(communicator)) {}

  int rank() const override { return communicator_->rank(); }
  int size() const override { return communicator_->size(); }

  Failure AllGather(std::string_view tag, const double* mine, size_t count, double* all) override {
    return FailureOf([&] { communicator_->AllGather(tag, mine, count, all); });
  }

  Failure AllReduceMean(std::string_view tag, const float* x, size_t count, float* y) override {
    return FailureOf([&] { communicator_->AllReduceMean(tag, x, count, y); });
  }

  Failure StartMean(int64_t bucket, std::string_view tag, std::vector<float> x) override {
    return FailureOf([&] { communicator_->StartMean(bucket, tag, std::move(x)); });
  }

  Failure FinishMean(int64_t bucket, std::vector<float>& mean) override {
    return FailureOf([&] { mean = communicator_->FinishMean(bucket); });
  }

 private:
  template <class Call>
  static Failure FailureOf(Call call) {
    try {
      call();
      return std::nullopt;
    } catch (const std::exception& error) {
      return error.what();
    }
  }

  const std::shared_ptr<Communicator> communicator_;
};

}  // namespace dragon
