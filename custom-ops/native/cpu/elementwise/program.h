// A chain of elementwise operations, run on one block of elements at a time, so that what lies between them
// never leaves the first-level cache.
#pragma once

#include "cpu/elementwise/strided.h"

namespace dragon::DRAGON_ISA {

inline constexpr int64_t kBlockSize = 512;

// The code has four numbers for each instruction: its operation and three operands. Operand -1 - i is input
// i, and any other is the result of that instruction. The last result is the program's.
class Program {
 public:
  explicit Program(const std::vector<int64_t>& code);

  int64_t Inputs() const { return inputs_; }

 private:
  friend class Evaluator;

  struct Instruction {
    int64_t operation;
    // Numbers of values: the inputs, then the instructions' results.
    int64_t operands[3];
    int64_t buffer;
  };

  std::vector<Instruction> instructions_;
  int64_t inputs_ = 0, buffers_ = 0;
};

// One task's use of a program.
class Evaluator {
 public:
  Evaluator(const Program& program, const std::vector<Strided>& inputs);

  // Elements [begin, begin + count) of the result, a block at most. Without `to`, they go to a buffer.
  const float* Run(int64_t begin, int64_t count, float* to = nullptr);

  // Element i lies at data[i & mask], so one vector can stand for a block of equal ones.
  struct Value {
    const float* data;
    int64_t mask;
  };

 private:
  const Program& program_;
  const std::vector<Strided>& inputs_;
  std::vector<Value> values_;
  std::vector<const float*> streams_;
  float* buffers_;
};

}  // namespace dragon::DRAGON_ISA
