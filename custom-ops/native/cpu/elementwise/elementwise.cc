// A program on tensors that broadcast, and the sum of one over some neighbouring axes.
#include "common/shapes.h"
#include "cpu/elementwise/program.h"
#include "cpu/tasks.h"
#include "cpu/workspace.h"
#include "ort/registry.h"

namespace dragon::DRAGON_ISA {
namespace {

// A program's inputs, each seen in the shape that they broadcast to.
struct Operands {
  Operands(const Context& context, const Program& program) {
    std::vector<Tensor> tensors;
    for (int64_t i = 0; i < program.Inputs(); ++i) {
      const Dims& own = tensors.emplace_back(context.Input(i)).dims;
      if (own.size() > dims.size()) dims.insert(dims.begin(), own.size() - dims.size(), 1);
      for (size_t axis = 0; axis < own.size(); ++axis) {
        int64_t& size = dims[dims.size() - own.size() + axis];
        if (size == 1) size = own[axis];
        if (own[axis] != size && own[axis] != 1)
          Fail("shapes ", ToText(dims), " and ", ToText(own), " do not broadcast");
      }
    }
    for (const Tensor& tensor : tensors) {
      Dims strides = Strided::StridesOf(tensor.dims);
      for (size_t axis = 0; axis < strides.size(); ++axis) strides[axis] *= tensor.dims[axis] != 1;
      strides.insert(strides.begin(), dims.size() - strides.size(), 0);
      views.emplace_back(tensor.Data<float>(), dims, strides);
    }
  }

  Dims dims;
  std::vector<Strided> views;
};

struct Elementwise {
  explicit Elementwise(const Attributes& attributes) : program(attributes.Ints("program")) {}

  void Compute(const Context& context) const {
    const Operands operands(context, program);
    float* y = context.Output<float>(0, operands.dims);
    ForEachRange(context, SizeOf(operands.dims), kTaskSize, [&](int64_t begin, int64_t end) {
      Evaluator evaluator(program, operands.views);
      for (int64_t i = begin; i < end; i += kBlockSize)
        evaluator.Run(i, std::min(kBlockSize, end - i), y + i);
    });
  }

  Program program;
};

// Adds the rows of `size` elements from `begin` on, each `width` long, to `sums`.
void AddRows(Evaluator& evaluator, int64_t begin, int64_t size, int64_t width, float* sums) {
  Vec total = 0.0f;
  for (int64_t done = 0, column = 0; done < size; done += kBlockSize) {
    int64_t count = std::min(kBlockSize, size - done);
    const float* values = evaluator.Run(begin + done, count);
    if (width == 1) {
      Vec part = 0.0f;
      ForEachVector(count, [&](int64_t i, auto lanes) { part += Load(values + i, lanes); });
      total += part;
      continue;
    }
    while (count > 0) {
      const int64_t length = std::min(count, width - column);
      ForEachVector(length, [=](int64_t i, auto lanes) {
        Store(sums + column + i, Load(sums + column + i, lanes) + Load(values + i, lanes), lanes);
      });
      values += length;
      count -= length;
      column = column + length == width ? 0 : column + length;
    }
  }
  if (width == 1) *sums += SumOfLanes(total);
}

struct ElementwiseSum : Elementwise {
  explicit ElementwiseSum(const Attributes& attributes)
      : Elementwise(attributes),
        start(attributes.Int("start", 0, INT32_MAX)),
        end(attributes.Int("end", start, INT32_MAX)) {}

  void Compute(const Context& context) const {
    const Operands operands(context, program);
    Dims dims = operands.dims;
    if (end > static_cast<int64_t>(dims.size())) Fail("end ", end, " lies beyond shape ", ToText(dims));
    const int64_t outer = SizeOf({dims.begin(), dims.begin() + start}),
                  rows = SizeOf({dims.begin() + start, dims.begin() + end}),
                  width = SizeOf({dims.begin() + end, dims.end()});
    std::fill(dims.begin() + start, dims.begin() + end, 1);
    float* y = context.Output<float>(0, dims);
    if (outer * rows * width == 0) return void(std::fill_n(y, outer * width, 0.0f));

    // Each band of rows is summed in float32, and the bands in float64.
    const int64_t band = EvenShare(rows, std::max<int64_t>(ItemsPerTask(width), 32)),
                  bands = DivideUp(rows, band);
    float* parts = bands == 1 ? y : Workspace(Use::kShared, outer * bands * width);
    ForEachRange(context, outer * bands, ItemsPerTask(band * width), [&](int64_t first, int64_t last) {
      Evaluator evaluator(program, operands.views);
      std::fill(parts + first * width, parts + last * width, 0.0f);
      for (int64_t i = first; i < last; ++i) {
        const int64_t row = i % bands * band;
        AddRows(evaluator, (i / bands * rows + row) * width, std::min(band, rows - row) * width, width,
                parts + i * width);
      }
    });
    if (bands == 1) return;
    for (int64_t i = 0; i < outer; ++i) {
      std::vector<double> totals(width);
      for (int64_t k = 0; k < bands; ++k, parts += width) {
        for (int64_t column = 0; column < width; ++column) totals[column] += parts[column];
      }
      std::copy(totals.begin(), totals.end(), y + i * width);
    }
  }

  int64_t start, end;
};

}  // namespace

void AddElementwise(Registry& registry) {
  registry.Add<Elementwise>({kTrainingDomain, "Elementwise", {kManyFloat32}, {kFloat32}});
  registry.Add<ElementwiseSum>({kTrainingDomain, "ElementwiseSum", {kManyFloat32}, {kFloat32}});
}

}  // namespace dragon::DRAGON_ISA
