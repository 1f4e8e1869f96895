// DropBlock2d. The scale depends on how much the whole mask keeps, so the mask is drawn first, at one bit per
// element; then one pass over memory applies it.
#include "common/layers/drop_block.h"

#include "cpu/simd/memory.h"
#include "cpu/tasks.h"

namespace dragon::DRAGON_ISA {
namespace {

// It may touch one word more than it needs, which saves a branch that cannot be predicted.
DRAGON_INLINE void SetBits(uint64_t* words, uint64_t first, int64_t count) {
  for (; count > 0; first += 64, count -= 64) {
    const uint64_t ones = ~uint64_t{0} >> std::max<int64_t>(64 - count, 0);
    words[first / 64] |= ones << first % 64;
    words[first / 64 + 1] |= ones >> 1 >> (63 - first % 64);
  }
}

template <class Body>
DRAGON_INLINE void ForEachBit(uint64_t bits, const Body& body) {
  for (; bits != 0; bits &= bits - 1) body(__builtin_ctzll(bits));
}

// The dropped elements, in the order of x. It is cut into slabs that no block crosses, each starting on a
// word of its own, so that threads can draw them side by side.
class DropMask {
 public:
  explicit DropMask(const DropBlockProblem& problem)
      : p_(problem),
        draw_(problem.Draw()),
        single_elements_(p_.block == 1 && (!p_.channels_last || p_.channels == 1)),
        slab_size_(SlabSize()),
        words_per_slab_(DivideUp(slab_size_, 64) + 1),
        words_(Scratch<uint64_t>(DivideUp(p_.Size(), slab_size_) * words_per_slab_)) {}

  // Returns the scale of what is kept.
  float Draw(const Context& context) {
    const int64_t dropped = SumOverRanges(
        context, p_.Size(), slab_size_, [this](int64_t begin, int64_t end) { return DrawSlab(begin, end); });
    return p_.Scale(draw_, p_.Size() - dropped);
  }

  template <class Element>
  void Apply(const Context& context, float scale) const {
    const int64_t tasks_per_slab = DivideUp(slab_size_, 2 * kTaskSize);
    context.ParallelFor(DivideUp(p_.Size(), slab_size_) * tasks_per_slab, [&](int64_t task) {
      const int64_t slab = task / tasks_per_slab, offset = task % tasks_per_slab * 2 * kTaskSize;
      const int64_t begin = slab * slab_size_ + offset;
      const int64_t count = std::min({2 * kTaskSize, slab_size_ - offset, p_.Size() - begin});
      if (count > 0) ApplyRange<Element>(&words_[slab * words_per_slab_ + offset / 64], begin, count, scale);
    });
  }

 private:
  int64_t SlabSize() const {
    if (single_elements_) return kTaskSize;
    const int64_t unit = p_.height * p_.width * (p_.channels_last ? p_.channels : 1);
    // A multiple of 16 units keeps the slabs of small maps aligned for vectors.
    const int64_t units = ItemsPerTask(unit);
    return unit * (units > 16 ? units / 16 * 16 : units);
  }

  // Returns how many elements it drops.
  int64_t DrawSlab(int64_t begin, int64_t end) {
    uint64_t* words = &words_[begin / slab_size_ * words_per_slab_];
    const int64_t word_count = DivideUp(end - begin, 64);
    if (single_elements_) {
      for (int64_t w = 0; w < word_count; ++w) words[w] = Corners(begin + w * 64, end);
    } else {
      std::fill_n(words, word_count + 1, 0);
      DrawBlocks(begin / (p_.height * p_.width), end / (p_.height * p_.width), words);
    }
    int64_t dropped = 0;
    for (int64_t w = 0; w < word_count; ++w) dropped += __builtin_popcountll(words[w]);
    return dropped;
  }

  // A bit for each of 64 indices from `first` on, as far as they are below `end`.
  DRAGON_INLINE uint64_t Corners(int64_t first, int64_t end) const {
    const Uints indices = reinterpret_cast<Uints>(LaneNumbers()) + static_cast<uint32_t>(first);
    uint64_t bits = 0;
#pragma GCC unroll 4
    for (uint32_t k = 0; k < 64; k += kLanes) bits |= uint64_t{BitsOfMask(draw_.IsCorner(indices + k))} << k;
    return end - first < 64 ? bits & ((uint64_t{1} << (end - first)) - 1) : bits;
  }

  // A map is one channel of one sample.
  void DrawBlocks(int64_t first_map, int64_t end_map, uint64_t* words) const {
    const int64_t per_map = p_.CornerRows() * p_.CornerColumns();
    const int64_t begin = first_map * per_map, end = end_map * per_map;
    for (int64_t first = begin; first < end; first += 64 * 64) {
      // Corners are rare. Hashing many words before looking at any keeps branches out of that loop.
      uint64_t corners[64], occupied = 0;
      for (int64_t w = 0; w < 64 && first + 64 * w < end; ++w) {
        corners[w] = Corners(first + 64 * w, end);
        occupied |= uint64_t{corners[w] != 0} << w;
      }
      ForEachBit(occupied, [&](int w) {
        ForEachBit(corners[w], [&](int bit) { DropBlock(first - begin + 64 * w + bit, words); });
      });
    }
  }

  // `corner` is counted from the start of the slab.
  DRAGON_INLINE void DropBlock(int64_t corner, uint64_t* words) const {
    const int64_t block = p_.block, width = p_.width, channels = p_.channels;
    const int64_t line = corner / p_.CornerColumns(), left = corner % p_.CornerColumns();
    const int64_t map = line / p_.CornerRows(), top = line % p_.CornerRows();
    if (!p_.channels_last) {
      const int64_t start = (map * p_.height + top) * width + left;
      for (int64_t row = 0; row < block; ++row) SetBits(words, start + row * width, block);
      return;
    }
    const uint64_t start = ((map / channels * p_.height + top) * width + left) * channels + map % channels;
    for (int64_t row = 0; row < block; ++row) {
      uint64_t bit = start + row * width * channels;
      for (int64_t column = 0; column < block; ++column, bit += channels)
        words[bit / 64] |= uint64_t{1} << bit % 64;
    }
  }

  template <class Element>
  void ApplyRange(const uint64_t* words, int64_t begin, int64_t count, float scale) const {
    const Element* x = static_cast<const Element*>(p_.x) + begin;
    Element* y = static_cast<Element*>(p_.y) + begin;
    const Writer writer(p_.Size());
    ForEachVector(count, [&](uint64_t i, auto lanes) {
      const Mask dropped = MaskOfBits(words[i / 64] >> i % 64);
      writer.Write(y + i, Load(x + i, lanes) * Select(dropped, 0.0f, scale), lanes);
    });
  }

  const DropBlockProblem p_;
  const DropBlockDraw draw_;
  // Dropout: each corner is one element, and has that element's index.
  const bool single_elements_;
  const int64_t slab_size_, words_per_slab_;
  const std::unique_ptr<uint64_t[]> words_;
};

struct DropBlockKernel {
  explicit DropBlockKernel(const Attributes& attributes) : op(attributes) {}

  void Compute(const Context& context) const {
    const DropBlockProblem problem = op.Bind(context);
    const float keep_prob = *problem.keep_prob;
    if (!(keep_prob >= 0 && keep_prob <= 1)) Fail("keep_prob must lie in [0, 1], but is ", keep_prob);
    if (problem.Size() == 0) return;
    DropMask mask(problem);
    const float scale = mask.Draw(context);
    problem.type == kFloat16 ? mask.Apply<Half>(context, scale) : mask.Apply<float>(context, scale);
  }

  DropBlockOp op;
};

}  // namespace

void AddDropBlock(Registry& registry) {
  for (const Pass pass : {Pass::kForward, Pass::kGradient})
    registry.Add<DropBlockKernel>(DropBlockOp::SignatureOf(pass));
}

}  // namespace dragon::DRAGON_ISA
