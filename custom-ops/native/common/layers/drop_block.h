// DropBlock2d and its gradient, which is the same map. Every device draws its mask from these formulas.
#pragma once

#include "common/losses/loss.h"

namespace dragon {

// A bijection of 32-bit numbers, from hash-prospector's public-domain lowbias32 family. T may be a vector.
template <class T>
DRAGON_INLINE T Mix(T h) {
  h = (h ^ (h >> 16)) * 0x21f0aaadu;
  h = (h ^ (h >> 15)) * 0x735a2d97u;
  return h ^ (h >> 15);
}

// The random choices of one run.
struct DropBlockDraw {
  uint32_t key;
  // The chance of a corner, in units of 2^-24 and rounded up.
  uint32_t threshold;
  float keep_prob;

  // Whether a block has its top-left corner at ((n * C + c) * corner_rows + row) * corner_columns + column.
  template <class T>
  DRAGON_INLINE auto IsCorner(T index) const {
    return (Mix(Mix(index) ^ key) >> 8) < threshold;
  }
};

struct DropBlockSettings {
  int64_t block;
  float alpha, decrement;
  bool channels_last, scale_by_count;
  uint32_t stream;
};

struct DropBlockProblem : DropBlockSettings {
  DataType type;
  const void* x;
  void* y;
  const float* keep_prob;
  const int64_t* random_state;
  int64_t batch, channels, height, width;

  DRAGON_INLINE int64_t Size() const { return batch * channels * height * width; }
  DRAGON_INLINE int64_t CornerRows() const { return height - block + 1; }
  DRAGON_INLINE int64_t CornerColumns() const { return width - block + 1; }

  // Reads keep_prob and random_state, so it must run where they are.
  DRAGON_INLINE DropBlockDraw Draw() const {
    const uint64_t seed = random_state[0], step = random_state[1];
    uint32_t key = Mix(static_cast<uint32_t>(seed) ^ 0x9e3779b9u);
    key = Mix(key ^ static_cast<uint32_t>(seed >> 32));
    key = Mix(Mix(key ^ static_cast<uint32_t>(step)) ^ stream);

    const float fall = RoundedProduct(decrement, static_cast<float>(static_cast<int64_t>(step + 1)));
    const float p = decrement > 0 ? Max(1 - fall, *keep_prob) : *keep_prob;
    const float cover = static_cast<float>(block * block * CornerRows() * CornerColumns());
    const float gamma = (1 - p) * (alpha * (static_cast<float>(height * width) / cover));
    return {key, static_cast<uint32_t>(ceilf(Min(Max(gamma, 0.0f), 1.0f) * 0x1p24f)), p};
  }

  // What the elements outside every block are multiplied by. `kept` counts them, and matters under
  // scale_by_count.
  DRAGON_INLINE float Scale(const DropBlockDraw& draw, int64_t kept) const {
    if (scale_by_count) return static_cast<float>(Size()) / static_cast<float>(kept > 1 ? kept : 1);
    return draw.keep_prob > 0 ? 1 / draw.keep_prob : 0;
  }
};

class DropBlockOp {
 public:
  static Signature SignatureOf(Pass pass);

  explicit DropBlockOp(const Attributes& attributes);

  // Checks the inputs' shapes and allocates the output. The block fits the map unless x is empty.
  DropBlockProblem Bind(const Context& context) const;

 private:
  DropBlockSettings settings_;
};

}  // namespace dragon
