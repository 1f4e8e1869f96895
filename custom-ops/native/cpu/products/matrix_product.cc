#include "cpu/products/matrix_product.h"

#include "common/shapes.h"
#include "cpu/products/packing.h"
#include "cpu/products/slices.h"
#include "ort/registry.h"

namespace dragon::DRAGON_ISA {
namespace {

// A task makes one block of the result. It packs its own part of the right matrix, which so stays in its
// cache.
class Blocks {
 public:
  explicit Blocks(const MatrixProduct& product) : p_(product), panels_(1, product.columns) {
    const int64_t per_float = p_.in_bfloat16 ? 2 : 1;
    depth_ = RoundUp(EvenShare(p_.depth, p_.left.transposed ? 256 : 512), per_float);
    panels_per_block_ =
        EvenShare(panels_.Count(), std::max<int64_t>(kPackedFloats * per_float / (depth_ * panels_.size), 1));
    rows_ = RowsOfAtMost(p_.left.transposed ? 192 : 1536);
    // Smaller blocks repeat the packing, so slices of a long sum come first.
    const int64_t slices = IsSliced() ? DepthBlocks() : 1;
    const int64_t wanted =
        std::min(kEnoughTasks, p_.batch * p_.rows * p_.columns * p_.depth / kLeastTaskWork);
    while (Count() * slices < wanted) {
      if (panels_per_block_ > 1 && rows_ <= 4 * panels_per_block_ * panels_.size) {
        panels_per_block_ = DivideUp(panels_per_block_, 2);
      } else if (rows_ > 4 * kRowMultiple) {
        rows_ = RowsOfAtMost(DivideUp(rows_, 2));
      } else {
        break;
      }
    }
  }

  void Run(const Context& context, float* result) const {
    if (!IsSliced())
      return context.ParallelFor(Count(), [&](int64_t block) { Sum(block, 0, DepthBlocks(), result); });
    SumInSlices(
        context, Count(), DepthBlocks(), result, p_.batch * p_.rows * p_.columns,
        [&](int64_t block, int64_t begin, int64_t end, float* part) { Sum(block, begin, end, part); });
  }

 private:
  static constexpr int64_t kPackedFloats = 1 << 16, kLeastTaskWork = 1 << 18, kRowsAtOnce = 2 * kRowMultiple;

  int64_t RowsOfAtMost(int64_t most) const {
    return std::min(RoundUp(EvenShare(p_.rows, most), kRowMultiple), p_.rows);
  }
  int64_t RowBlocks() const { return DivideUp(p_.rows, rows_); }
  int64_t ColumnBlocks() const { return DivideUp(panels_.Count(), panels_per_block_); }
  int64_t DepthBlocks() const { return DivideUp(p_.depth, depth_); }
  int64_t Count() const { return p_.batch * RowBlocks() * ColumnBlocks(); }
  bool IsSliced() const { return p_.depth > 2 * std::max(p_.rows, p_.columns); }
  int64_t DepthAt(int64_t k) const { return std::min(depth_, p_.depth - k); }
  int64_t Packed(int64_t depth) const { return p_.in_bfloat16 ? DivideUp(depth, 2) : depth; }

  Area RightArea(const float* right, const Panel& panel, int64_t k) const {
    if (p_.right.transposed) return {right + panel.first * p_.depth + k, panel.count, DepthAt(k), p_.depth};
    return {right + k * p_.columns + panel.first, DepthAt(k), panel.count, p_.columns};
  }

  Area LeftArea(const float* left, int64_t row, int64_t rows, int64_t k) const {
    if (p_.left.transposed) return {left + k * p_.rows + row, DepthAt(k), rows, p_.rows};
    return {left + row * p_.depth + k, rows, DepthAt(k), p_.depth};
  }

  void PackRight(const Area& from, const Panel& panel, float* to) const {
    if (!p_.right.transposed) return (p_.in_bfloat16 ? PairRows : CopyRows)(from, to, panel.width());
    if (!p_.in_bfloat16) return PackTransposed(panel, from.columns, from.data, from.stride, to);
    const int64_t depth = Packed(from.columns), stride = OddLines(depth);
    float* pairs = Workspace(Use::kPacking, panel.count * stride);
    PairColumns(from, pairs, stride);
    PackTransposed(panel, depth, pairs, stride, to);
  }

  // The distance between the stored rows of the left matrix, as the product reads them.
  int64_t LeftStride() const {
    if (p_.left.transposed) return ReadsLeftInPlace() ? p_.rows : OddLines(rows_);
    return ReadsLeftInPlace() ? p_.depth : OddLines(Packed(depth_));
  }

  // Walking down long rows would meet few of the cache's sets.
  bool ReadsLeftInPlace() const { return !p_.in_bfloat16 && (!p_.left.transposed || p_.rows == rows_); }

  const float* PackLeft(const Area& from) const {
    if (ReadsLeftInPlace()) return from.data;
    float* to = Workspace(Use::kSource, from.rows * LeftStride());
    (!p_.in_bfloat16 ? CopyRows : p_.left.transposed ? PairRows : PairColumns)(from, to, LeftStride());
    return to;
  }

  void Sum(int64_t block, int64_t begin, int64_t end, float* result) const {
    const int64_t sample = block / (RowBlocks() * ColumnBlocks());
    const int64_t first_row = block / ColumnBlocks() % RowBlocks() * rows_,
                  last_row = std::min(first_row + rows_, p_.rows);
    const int64_t first_panel = block % ColumnBlocks() * panels_per_block_;
    const int64_t panels = std::min(panels_per_block_, panels_.Count() - first_panel);
    const float *left = p_.left.data + sample * p_.rows * p_.depth,
                *right = p_.right.data + sample * p_.depth * p_.columns;

    const bool across = p_.left.transposed;
    const int64_t panel_size = Packed(depth_) * panels_.size, rows_at_once = across ? rows_ : kRowsAtOnce;
    const std::vector<Offset> row_offsets = EvenOffsets(rows_at_once, across ? 1 : LeftStride());
    const std::vector<Offset> step_offsets = EvenOffsets(across ? Packed(depth_) : 1, LeftStride());
    float* packed = Workspace(Use::kOperand, panels * panel_size);

    const int64_t first_k = begin * depth_, last_k = std::min(end * depth_, p_.depth);
    Lookahead ahead;
    for (int64_t k = first_k; k < last_k; k += depth_) {
      const int64_t depth = Packed(DepthAt(k));
      for (int64_t row = first_row; row < last_row; row += rows_at_once) {
        const int64_t rows = std::min(rows_at_once, last_row - row), at = sample * p_.rows + row;
        const float* source = PackLeft(LeftArea(left, row, rows, k));
        const bool is_last = row + rows == last_row;
        const int64_t next_row = is_last ? first_row : row + rows, next_k = is_last ? k + depth_ : k;
        ahead.Clear();
        for (int64_t i = 0; i < panels; ++i) {
          const Panel panel = panels_[first_panel + i];
          if (row == first_row) PackRight(RightArea(right, panel, k), panel, packed + i * panel_size);
          if (row == first_row && i + 1 < panels)
            ahead.Add(RightArea(right, panels_[first_panel + i + 1], k));
          if (i == (row == first_row ? panels - 1 : 0) && next_k < last_k) {
            ahead.Add(LeftArea(left, next_row, std::min(rows_at_once, last_row - next_row), next_k));
            if (is_last) ahead.Add(RightArea(right, panels_[first_panel], next_k));
          }
          const Sums sums{result + at * p_.columns + panel.first, p_.columns, panel.count,
                          k == 0 ? p_.addend.At(at, panel.first) : Addend{}};
          AddProduct({row_offsets.data(), rows}, {step_offsets.data(), across ? depth : 1},
                     {source, packed + i * panel_size, across ? 1 : depth, 1, p_.in_bfloat16},
                     sums.Continued(k > first_k), ahead);
        }
      }
    }
  }

  const MatrixProduct& p_;
  const Panels panels_;
  int64_t depth_, rows_, panels_per_block_;
};

// A right matrix of rank 2 serves all the rows of the left one. Otherwise both have the same batch.
struct MatrixProductOp {
  explicit MatrixProductOp(const Attributes& attributes)
      : flips_left(attributes.Flag("transA")),
        flips_right(attributes.Flag("transB")),
        in_bfloat16(WantsBfloat16(attributes)) {}

  void Compute(const Context& context) const {
    const Tensor a = context.Input(0), b = context.Input(1);
    const auto fail = [&] {
      Fail("shapes ", ToText(a.dims), " and ", ToText(b.dims), " cannot be multiplied");
    };
    if (a.dims.size() < 2 || b.dims.size() < 2) fail();
    const auto side = [](const Tensor& matrix, bool is_first) {
      return matrix.dims.end()[is_first ? -2 : -1];
    };
    Dims dims(a.dims.begin(), a.dims.end() - 2);
    const bool shares_right = b.dims.size() == 2 && !flips_left;
    if (!shares_right && dims != Dims(b.dims.begin(), b.dims.end() - 2)) fail();
    if (side(a, flips_left) != side(b, !flips_right)) fail();

    const int64_t batch = SizeOf(dims), rows = side(a, !flips_left), columns = side(b, flips_right);
    dims.insert(dims.end(), {rows, columns});
    const Addend addend = AddendInput(context, 2, dims);
    Multiply(context,
             {shares_right ? 1 : batch,
              shares_right ? batch * rows : rows,
              columns,
              side(a, flips_left),
              {a.Data<float>(), flips_left},
              {b.Data<float>(), flips_right},
              addend,
              in_bfloat16},
             context.Output<float>(0, dims));
  }

  bool flips_left, flips_right, in_bfloat16;
};

}  // namespace

void Multiply(const Context& context, const MatrixProduct& product, float* result) {
  const int64_t rows = product.batch * product.rows, columns = product.columns;
  if (rows == 0 || columns == 0) return;
  if (product.depth > 0) return Blocks(product).Run(context, result);
  for (int64_t i = 0; i < rows * columns; ++i)
    result[i] = product.addend.data ? *product.addend.At(i / columns, i % columns).data : 0;
}

Addend AddendInput(const Context& context, size_t index, const Dims& dims) {
  if (!context.HasInput(index)) return {};
  const Tensor addend = context.Input(index);
  const bool is_row = addend.dims.size() == 1;
  ExpectDims(addend, "addend", is_row ? Dims{dims.back()} : dims);
  return {addend.Data<float>(), is_row ? 0 : dims.back()};
}

bool WantsBfloat16(const Attributes& attributes) { return attributes.Flag("bfloat16") && MultipliesPairs(); }

void AddMatrixProduct(Registry& registry) {
  registry.Add<MatrixProductOp>(
      {kTrainingDomain, "MatrixProduct", {kFloat32, kFloat32, kOptionalFloat32}, {kFloat32}});
}

}  // namespace dragon::DRAGON_ISA
