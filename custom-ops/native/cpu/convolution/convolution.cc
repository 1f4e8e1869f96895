// The convolution ops: they check their inputs, and choose a method.
#include "cpu/convolution/convolution.h"

#include "common/shapes.h"
#include "cpu/products/matrix_product.h"
#include "cpu/products/packing.h"
#include "ort/registry.h"

namespace dragon::DRAGON_ISA {

Area Pass::WeightsOf(const Panel& panel, int64_t first, int64_t count) const {
  const int64_t taps = convolution.Taps(), channels = convolution.Channels() / convolution.groups;
  const int64_t filter_size = channels * taps;
  if (IsForward())
    return {weights + panel.first * filter_size + first * taps, panel.count, count * taps, filter_size};
  const int64_t filter = panel.group * (convolution.Filters() / convolution.groups) + first;
  return {weights + filter * filter_size + panel.first % channels * taps, count, panel.count * taps,
          filter_size};
}

void Pass::PackWeights(const Panel& panel, int64_t first, int64_t count, float* to) const {
  const Area from = WeightsOf(panel, first, count);
  const int64_t taps = convolution.Taps();
  if (IsForward()) return PackTransposed(panel, from.columns, from.data, from.stride, to);
  if (taps == 1) return CopyRows(from, to, panel.width());
  for (int64_t i = 0; i < count; ++i)
    PackTransposed(panel, taps, from.data + i * from.stride, taps, to + i * taps * panel.width());
}

namespace {

bool IsPointwise(const Convolution& c) {
  const auto keeps = [](const WindowAxis& axis) {
    return axis.kernel == 1 && axis.stride == 1 && axis.image == axis.grid;
  };
  return c.groups == 1 && std::all_of(c.axes.begin(), c.axes.end(), keeps);
}

void RunPointwise(const Context& context, const Pass& pass) {
  const Convolution& c = pass.convolution;
  Multiply(context,
           {1,
            c.Places(),
            pass.ResultChannels(),
            pass.SourceChannels(),
            {pass.source, false},
            {pass.weights, pass.IsForward()},
            pass.addend,
            c.in_bfloat16},
           pass.result);
}

void RunPointwise(const Context& context, const WeightGradient& gradient) {
  const Convolution& c = gradient.convolution;
  Multiply(
      context,
      {1, c.Filters(), c.Channels(), c.Places(), {gradient.dy, true}, {gradient.x, false}, {}, c.in_bfloat16},
      gradient.dw);
}

class ConvolutionOp {
 public:
  explicit ConvolutionOp(const Attributes& attributes)
      : window_(attributes),
        groups_(attributes.Int("group", 1, INT32_MAX)),
        allows_winograd_(attributes.Flag("winograd")),
        in_bfloat16_(WantsBfloat16(attributes)) {}

 protected:
  Convolution Bind(const Dims& image, int64_t filters) const {
    Convolution c{window_.Over(image), groups_, in_bfloat16_};
    c.grid.back() = filters;
    if (c.Channels() == 0 || filters == 0 || c.Channels() % groups_ != 0 || filters % groups_ != 0)
      Fail("group ", groups_, " does not divide ", c.Channels(), " channels and ", filters, " filters");
    return c;
  }

  Convolution Bind(const Dims& image, const Tensor& w) const {
    ExpectRank(w, "w", window_.kernel().size() + 2);
    const Convolution c = Bind(image, w.dims[0]);
    if (w.dims != WeightDims(c))
      Fail("w of shape ", ToText(w.dims), " does not suit ", c.Channels(), " channels and group ", groups_);
    return c;
  }

  Dims WeightDims(const Convolution& c) const {
    Dims dims{c.Filters(), c.Channels() / groups_};
    dims.insert(dims.end(), window_.kernel().begin(), window_.kernel().end());
    return dims;
  }

  template <class Work>
  void Run(const Context& context, const Work& work) const {
    const Convolution& c = work.convolution;
    if (c.Batch() == 0) return;
    if (IsPointwise(c)) return RunPointwise(context, work);
    if (c.groups > 1 && c.groups == c.Channels() && c.groups == c.Filters())
      return RunDepthwise(context, work);
    if (allows_winograd_ && SuitsWinograd(c)) return RunWinograd(context, work);
    RunDirect(context, work);
  }

 private:
  Window window_;
  int64_t groups_;
  bool allows_winograd_, in_bfloat16_;
};

struct NhwcConv : ConvolutionOp {
  using ConvolutionOp::ConvolutionOp;

  void Compute(const Context& context) const {
    const Tensor x = context.Input(0), w = context.Input(1);
    const Convolution c = Bind(x.dims, w);
    Run(context, Pass{c, IndirectionBuffer::kForward, x.Data<float>(), w.Data<float>(),
                      AddendInput(context, 2, c.grid), context.Output<float>(0, c.grid)});
  }
};

struct NhwcConvTranspose : ConvolutionOp {
  using ConvolutionOp::ConvolutionOp;

  void Compute(const Context& context) const {
    const Tensor x = context.Input(0), w = context.Input(1);
    const Convolution c = Bind(ShapeIn(context.Input(2)), w);
    ExpectDims(x, "x", c.grid);
    Run(context, Pass{c, IndirectionBuffer::kBackward, x.Data<float>(), w.Data<float>(),
                      AddendInput(context, 3, c.image), context.Output<float>(0, c.image)});
  }
};

struct NhwcConvWeightGrad : ConvolutionOp {
  using ConvolutionOp::ConvolutionOp;

  void Compute(const Context& context) const {
    const Tensor dy = context.Input(0), x = context.Input(1);
    const Convolution c = Bind(x.dims, dy.dims.empty() ? 0 : dy.dims.back());
    ExpectDims(dy, "dy", c.grid);
    float* dw = context.Output<float>(0, WeightDims(c));
    if (c.Batch() == 0) std::fill_n(dw, c.WeightCount(), 0.0f);
    Run(context, WeightGradient{c, x.Data<float>(), dy.Data<float>(), dw});
  }
};

}  // namespace

void AddConvolution(Registry& registry) {
  registry.Add<NhwcConv>({kTrainingDomain, "NhwcConv", {kFloat32, kFloat32, kOptionalFloat32}, {kFloat32}});
  registry.Add<NhwcConvTranspose>(
      {kTrainingDomain, "NhwcConvTranspose", {kFloat32, kFloat32, kInt64, kOptionalFloat32}, {kFloat32}});
  registry.Add<NhwcConvWeightGrad>({kTrainingDomain, "NhwcConvWeightGrad", {kFloat32, kFloat32}, {kFloat32}});
}

}  // namespace dragon::DRAGON_ISA
