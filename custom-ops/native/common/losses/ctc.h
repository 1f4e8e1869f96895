// CTCLoss and its gradient: attributes and checks.
#pragma once

#include "common/losses/loss.h"

namespace dragon {

struct CtcProblem {
  int64_t steps, batch, classes, longest;
  const float* x;
  Labels labels;
  int64_t blank, padding_mask;
  bool from_logits;
  LossOutputs outputs;

  // A sequence's labels with a blank before, between and after them. Raises on a bad one. Reads host memory.
  std::vector<int32_t> StatesOf(int64_t sequence) const;
};

class CtcOp {
 public:
  static Signature SignatureOf(Pass pass);

  explicit CtcOp(const Attributes& attributes);

  // Checks the inputs, but not the labels' values, and allocates the outputs.
  CtcProblem Bind(const Context& context, Pass pass) const;

 private:
  bool blank_first_;
  int64_t padding_mask_;
  bool from_logits_;
};

}  // namespace dragon
