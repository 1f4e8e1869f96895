#include "cpu/elementwise/program.h"

#include <iterator>

#include "cpu/simd/math.h"
#include "cpu/tasks.h"
#include "cpu/workspace.h"
#include "ort/error.h"

namespace dragon::DRAGON_ISA {
namespace {

using Value = Evaluator::Value;

// `ahead` is memory to prefetch meanwhile.
using Operation = void (*)(int64_t count, Value a, Value b, Value c, float* to, const float* ahead);

template <Vec (*kFunction)(Vec, Vec, Vec)>
void Apply(int64_t count, Value a, Value b, Value c, float* to, const float* ahead) {
  ForEachVector(count, [=](int64_t i, auto lanes) {
    const auto read = [=](Value value) { return Load(value.data + (i & value.mask), lanes); };
    Prefetch(ahead, i);
    Store(to + i, kFunction(read(a), read(b), read(c)), lanes);
  });
}

// Truth is 1, and falsehood 0.
DRAGON_INLINE Vec Truth(Mask mask) { return Select(mask, 1.0f, 0.0f); }

Vec Copy(Vec a, Vec, Vec) { return a; }
Vec Sum(Vec a, Vec b, Vec) { return a + b; }
Vec Difference(Vec a, Vec b, Vec) { return a - b; }
Vec Product(Vec a, Vec b, Vec) { return a * b; }
Vec Quotient(Vec a, Vec b, Vec) { return a / b; }
Vec Larger(Vec a, Vec b, Vec) { return Select(IsNan(a), a, Max(a, b)); }
Vec Smaller(Vec a, Vec b, Vec) { return Select(IsNan(a), a, Min(a, b)); }
Vec IsLess(Vec a, Vec b, Vec) { return Truth(a < b); }
Vec IsAtMost(Vec a, Vec b, Vec) { return Truth(a.raw <= b.raw); }
Vec IsEqual(Vec a, Vec b, Vec) { return Truth(a.raw == b.raw); }
Vec Choice(Vec a, Vec b, Vec c) { return Select(a > 0.0f, b, c); }
Vec Magnitude(Vec a, Vec, Vec) { return Abs(a); }
Vec Root(Vec a, Vec, Vec) { return SquareRoot(a); }
Vec Logistic(Vec a, Vec, Vec) { return Sigmoid(a); }
Vec HyperbolicTangent(Vec a, Vec, Vec) { return Tanh(a); }
Vec ErrorFunction(Vec a, Vec, Vec) { return Erf(a); }

Vec Exponential(Vec a, Vec, Vec) {
  const Mask grows = a > 0.0f;
  const Vec small = Exp(Select(grows, a * -0.5f, a));
  if (BitsOfMask(grows) == 0) return small;
  const Vec root = 1.0f / small;
  return Select(grows, root * root, small);
}

// In the order of OPERATIONS in custom-ops/definitions/step/elementwise.ts.
constexpr Operation kOperations[] = {
    Apply<Copy>,         Apply<Sum>,         Apply<Difference>, Apply<Product>,
    Apply<Quotient>,     Apply<Larger>,      Apply<Smaller>,    Apply<IsLess>,
    Apply<IsAtMost>,     Apply<IsEqual>,     Apply<Choice>,     Apply<Magnitude>,
    Apply<Root>,         Apply<Exponential>, Apply<Logistic>,   Apply<HyperbolicTangent>,
    Apply<ErrorFunction>};

// Far above any real program.
constexpr int64_t kMostInputs = 1 << 16;

}  // namespace

Program::Program(const std::vector<int64_t>& code) {
  const int64_t count = code.size() / 4;
  if (count == 0 || code.size() % 4 != 0) Fail("program must have four numbers for each instruction");
  for (int64_t i = 0; i < 4 * count; ++i) {
    const bool is_operation = i % 4 == 0;
    if (code[i] < (is_operation ? 0 : -kMostInputs) ||
        code[i] >= (is_operation ? std::ptrdiff_t(std::size(kOperations)) : i / 4))
      Fail("instruction ", i / 4, " of program has no ", is_operation ? "operation " : "operand ", code[i]);
    inputs_ = std::max(inputs_, -code[i]);
  }

  std::vector<int64_t> last_use(count, -1), idle;
  for (int64_t i = 0; i < 4 * count; ++i) {
    if (i % 4 != 0 && code[i] >= 0) last_use[code[i]] = i;
  }
  for (int64_t i = 0; i < count; ++i) {
    Instruction instruction{code[4 * i], {}, 0};
    for (int k = 1; k < 4; ++k) {
      const int64_t operand = code[4 * i + k];
      instruction.operands[k - 1] = operand < 0 ? -1 - operand : inputs_ + operand;
      if (operand >= 0 && last_use[operand] == 4 * i + k) idle.push_back(instructions_[operand].buffer);
    }
    if (idle.empty()) idle.push_back(buffers_++);
    instruction.buffer = idle.back();
    idle.pop_back();
    instructions_.push_back(instruction);
  }
}

Evaluator::Evaluator(const Program& program, const std::vector<Strided>& inputs)
    : program_(program),
      inputs_(inputs),
      values_(inputs.size() + program.instructions_.size()),
      buffers_(Workspace(Use::kSource, (program.buffers_ + inputs.size()) * kBlockSize)) {
  for (size_t i = 0; i < inputs.size(); ++i) {
    float* buffer = buffers_ + (program.buffers_ + i) * kBlockSize;
    values_[i] = {buffer, inputs[i].IsUniform() ? 0 : -1};
    if (inputs[i].IsUniform()) Store(buffer, *inputs[i].data);
    if (inputs[i].IsDense()) streams_.push_back(inputs[i].data);
  }
}

const float* Evaluator::Run(int64_t begin, int64_t count, float* to) {
  for (size_t i = 0; i < inputs_.size(); ++i) {
    if (inputs_[i].IsDense()) {
      values_[i].data = inputs_[i].data + begin;
    } else if (!inputs_[i].IsUniform()) {
      inputs_[i].Gather(begin, count, buffers_ + (program_.buffers_ + i) * kBlockSize);
    }
  }
  const size_t length = program_.instructions_.size();
  for (size_t i = 0; i < length; ++i) {
    const auto& [operation, operands, buffer] = program_.instructions_[i];
    float* result = to && i + 1 == length ? to : buffers_ + buffer * kBlockSize;
    // Each instruction fetches a later block of one input, and then one fetches the output.
    const float* ahead = i < streams_.size() ? streams_[i] + begin + kBlockSize
                         : to                ? to + kBlockSize
                                             : result;
    kOperations[operation](count, values_[operands[0]], values_[operands[1]], values_[operands[2]], result,
                           ahead);
    values_[inputs_.size() + i] = {result, -1};
  }
  return values_.back().data;
}

}  // namespace dragon::DRAGON_ISA
