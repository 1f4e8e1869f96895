// The mask is a bitmap, 32 columns to a word. One kernel hashes each possible corner once, one grows the
// corners into blocks and counts them, and only the third touches x.
#include "common/layers/drop_block.h"
#include "cuda/device/reduce.cuh"
#include "cuda/kernels.h"

namespace dragon::cuda {
namespace {

constexpr int kWordBits = 32;

// One word of a bitmap, in the map that is number `outer * inner count + inner` in NCHW order.
struct Word {
  int64_t outer, row, column, inner;
};

// [outer, rows, words, inner], in the order of x so that neighbouring threads read neighbouring words:
// `inner` is the channels where they come last, and else 1.
struct Bitmap {
  int64_t outer, rows, words, inner;
  uint32_t* data;

  DRAGON_INLINE int64_t Size() const { return outer * rows * words * inner; }

  DRAGON_DEVICE Word Locate(int64_t index) const {
    const Cursor at({outer * rows, words, inner}, index);
    return {at.outer / rows, at.outer % rows, at.channel, at.inner};
  }

  DRAGON_DEVICE uint32_t operator[](const Word& at) const {
    return data[((at.outer * rows + at.row) * words + at.column) * inner + at.inner];
  }
};

Bitmap MakeBitmap(Stream& stream, const DropBlockProblem& p, int64_t rows, int64_t columns) {
  const int64_t inner = p.channels_last ? p.channels : 1;
  Bitmap bitmap{p.batch * p.channels / inner, rows, DivideUp(columns, kWordBits), inner, nullptr};
  bitmap.data = stream.Scratch<uint32_t>(bitmap.Size());
  return bitmap;
}

DRAGON_DEVICE int64_t Clamp(int64_t value, int64_t least, int64_t most) {
  return value < least ? least : value > most ? most : value;
}

__global__ void DrawCorners(const DropBlockProblem p, const Bitmap corners) {
  const DropBlockDraw draw = p.Draw();
  ForEachIndex(corners.Size(), [&](int64_t index) {
    const Word at = corners.Locate(index);
    const int64_t map = at.outer * corners.inner + at.inner, column = at.column * kWordBits;
    const auto first = static_cast<uint32_t>((map * corners.rows + at.row) * p.CornerColumns() + column);
    const auto count = static_cast<uint32_t>(Clamp(p.CornerColumns() - column, 0, kWordBits));
    uint32_t bits = 0;
    for (uint32_t bit = 0; bit < count; ++bit) bits |= uint32_t{draw.IsCorner(first + bit)} << bit;
    corners.data[index] = bits;
  });
}

// The bits of a word below `end`, which may lie outside it.
DRAGON_DEVICE uint32_t BitsBelow(int64_t end) {
  return static_cast<uint32_t>((uint64_t{1} << Clamp(end, 0, kWordBits)) - 1);
}

// The bits of the word `at` that lie in a block, whose corner is then up to block - 1 above and to the left.
DRAGON_DEVICE uint32_t Covered(const Bitmap& corners, int64_t block, const Word& at) {
  const int64_t top = Clamp(at.row - block + 1, 0, at.row), bottom = Clamp(at.row, 0, corners.rows - 1);
  const int64_t left = Clamp(at.column - DivideUp(block - 1, kWordBits), 0, at.column);
  uint32_t covered = 0;
  for (int64_t column = left; column <= at.column && column < corners.words; ++column) {
    uint32_t starts = 0;
    for (int64_t row = top; row <= bottom; ++row) starts |= corners[{at.outer, row, column, at.inner}];
    for (; starts != 0; starts &= starts - 1) {
      const int64_t start = (column - at.column) * kWordBits + __ffs(starts) - 1;
      covered |= BitsBelow(start + block) & ~BitsBelow(start);
    }
  }
  return covered;
}

__global__ void GrowBlocks(const Bitmap corners, int64_t block, const Bitmap mask,
                           unsigned long long* dropped) {
  unsigned long long count = 0;
  ForEachIndex(mask.Size(), [&](int64_t index) {
    const uint32_t covered = Covered(corners, block, mask.Locate(index));
    mask.data[index] = covered;
    count += __popc(covered);
  });
  CountInGrid(count, dropped);
}

template <class Element>
__global__ void ApplyMask(const DropBlockProblem p, const Bitmap mask, const unsigned long long* dropped) {
  const float scale = p.Scale(p.Draw(), p.Size() - *dropped);
  // The CPU kernel raises here.
  const float spoiled = *p.keep_prob >= 0 && *p.keep_prob <= 1 ? 1 : nanf("");
  const AxisView columns{mask.outer * mask.rows, p.width, mask.inner};
  ForEachPack(p.Size(), [&](Span span) {
    Pack<float> values = Load(static_cast<const Element*>(p.x), span);
    ForEachElement(columns, span, [&](int lane, const Cursor& at) {
      const uint64_t column = at.channel;
      const uint32_t word = mask.data[(at.outer * mask.words + column / kWordBits) * mask.inner + at.inner];
      values[lane] *= spoiled * ((word >> (column % kWordBits)) & 1 ? 0 : scale);
    });
    Store(static_cast<Element*>(p.y), span, values);
  });
}

struct DropBlockKernel {
  explicit DropBlockKernel(const Attributes& attributes) : op(attributes) {}

  void Compute(const Context& context) const {
    const DropBlockProblem p = op.Bind(context);
    if (p.Size() == 0) return;
    Stream stream(context);
    const Bitmap corners = MakeBitmap(stream, p, p.CornerRows(), p.CornerColumns());
    const Bitmap mask = MakeBitmap(stream, p, p.height, p.width);
    unsigned long long* dropped = stream.Counter();
    stream.Launch(DrawCorners, BlocksFor(corners.Size()), p, corners);
    stream.Launch(GrowBlocks, BlocksFor(mask.Size()), corners, p.block, mask, dropped);
    stream.Launch(p.type == kFloat16 ? ApplyMask<__half> : ApplyMask<float>, BlocksFor(PacksIn(p.Size())), p,
                  mask, dropped);
  }

  DropBlockOp op;
};

}  // namespace

void AddDropBlock(Registry& registry) {
  for (const Pass pass : {Pass::kForward, Pass::kGradient}) {
    registry.Add<DropBlockKernel>(DropBlockOp::SignatureOf(pass), kOnCuda);
  }
}

}  // namespace dragon::cuda
