// ConvInputGrad and ConvWeightGrad: cuDNN's two backward calls.
#include <algorithm>
#include <map>
#include <mutex>
#include <tuple>

#include "common/shapes.h"
#include "cuda/convolution/convolution.h"
#include "cuda/device/stream.h"
#include "cuda/kernels.h"

namespace dragon::cuda {
namespace {

// onnxruntime's arena keeps what it has once been asked for. The limit is fixed, so that the choice of an
// algorithm does not depend on what else is on the GPU.
constexpr size_t kLargestWorkspace = size_t{256} << 20;
// A detector's sizes change from step to step.
constexpr size_t kMostRememberedShapes = 256;

// The result is 1 * gradient + 0 * what was there. These are floats for float16 too.
constexpr float kOne = 1, kZero = 0;

// The two calls differ in which operand comes first and which is the result.
struct InInput {
  using Algorithm = cudnnConvolutionBwdDataAlgo_t;
  using Estimate = cudnnConvolutionBwdDataAlgoPerf_t;

  static auto Suggest() { return DRAGON_CUDNN(cudnnGetConvolutionBackwardDataAlgorithm_v7); }
  static auto Measure() { return DRAGON_CUDNN(cudnnGetConvolutionBackwardDataWorkspaceSize); }
  static auto Run() { return DRAGON_CUDNN(cudnnConvolutionBackwardData); }
  static auto Operand(const ConvDescriptors& of) { return of.w.get(); }
  static auto Result(const ConvDescriptors& of) { return of.x.get(); }
  static const Dims& Result(const ConvShapes& of) { return of.x; }

  static ConvShapes Shapes(const Context& context, const ConvAttributes& attributes) {
    const ConvShapes shapes = attributes.Between(ShapeIn(context.Input(2)), context.Input(0).dims);
    ExpectDims(context.Input(1), "w", shapes.w);
    return shapes;
  }
};

struct InWeights {
  using Algorithm = cudnnConvolutionBwdFilterAlgo_t;
  using Estimate = cudnnConvolutionBwdFilterAlgoPerf_t;

  static auto Suggest() { return DRAGON_CUDNN(cudnnGetConvolutionBackwardFilterAlgorithm_v7); }
  static auto Measure() { return DRAGON_CUDNN(cudnnGetConvolutionBackwardFilterWorkspaceSize); }
  static auto Run() { return DRAGON_CUDNN(cudnnConvolutionBackwardFilter); }
  static auto Operand(const ConvDescriptors& of) { return of.x.get(); }
  static auto Result(const ConvDescriptors& of) { return of.w.get(); }
  static const Dims& Result(const ConvShapes& of) { return of.w; }

  static ConvShapes Shapes(const Context& context, const ConvAttributes& attributes) {
    return attributes.Between(context.Input(1).dims, context.Input(0).dims);
  }
};

template <class Side>
class ConvGradient {
 public:
  explicit ConvGradient(const Attributes& attributes) : attributes_(attributes) {}

  void Compute(const Context& context) const {
    const Tensor dy = context.Input(0), operand = context.Input(1);
    const ConvShapes shapes = Side::Shapes(context, attributes_);
    void* result = context.Output(0, Side::Result(shapes));
    const int64_t size = SizeOf(Side::Result(shapes));
    // cuDNN refuses a size of zero.
    if (dy.size == 0 || operand.size == 0 || size == 0)
      return Stream(context).Clear(result, size * (dy.type == kFloat16 ? 2 : 4));

    const ConvDescriptors of(context, attributes_, shapes, dy.type);
    for (const Choice& choice : ChoicesFor(shapes, of)) {
      Stream stream(context);
      const cudnnStatus_t status =
          Side::Run()(of.handle, &kOne, Side::Operand(of), operand.data, of.y.get(), dy.data,
                      of.convolution.get(), choice.algorithm, stream.Scratch<char>(choice.workspace),
                      choice.workspace, &kZero, Side::Result(of), result);
      // cuDNN may still decline an algorithm that it has suggested.
      if (CUDNN_STATUS_CATEGORY(status) != CUDNN_STATUS_NOT_SUPPORTED)
        return CheckCudnn(status, "compute the gradient");
    }
    Fail("cuDNN has no algorithm for x of shape ", ToText(shapes.x), " and w of shape ", ToText(shapes.w));
  }

 private:
  struct Choice {
    typename Side::Algorithm algorithm;
    size_t workspace;
    bool deterministic;

    // Of those over the limit, the smallest is best.
    auto Drawbacks() const { return std::tuple(!deterministic, std::max(workspace, kLargestWorkspace)); }
  };

  // Best first. Among equals, cuDNN's heuristics decide: timing them would choose differently in each run.
  static std::vector<Choice> Rank(const ConvDescriptors& of) {
    // An algorithm may be listed once for each kind of math.
    std::vector<typename Side::Estimate> estimates(32);
    int count = 0;
    CheckCudnn(Side::Suggest()(of.handle, Side::Operand(of), of.y.get(), of.convolution.get(),
                               Side::Result(of), estimates.size(), &count, estimates.data()),
               "suggest an algorithm");
    estimates.resize(count);
    std::vector<Choice> choices;
    for (const auto& estimate : estimates) {
      if (estimate.status != CUDNN_STATUS_SUCCESS) continue;
      Choice choice{estimate.algo, 0, estimate.determinism == CUDNN_DETERMINISTIC};
      // The estimate's own figure may be for other math than ours.
      if (Side::Measure()(of.handle, Side::Operand(of), of.y.get(), of.convolution.get(), Side::Result(of),
                          choice.algorithm, &choice.workspace) == CUDNN_STATUS_SUCCESS)
        choices.push_back(choice);
    }
    std::stable_sort(choices.begin(), choices.end(),
                     [](const Choice& a, const Choice& b) { return a.Drawbacks() < b.Drawbacks(); });
    return choices;
  }

  std::vector<Choice> ChoicesFor(const ConvShapes& shapes, const ConvDescriptors& of) const {
    const std::lock_guard lock(mutex_);
    const std::pair key(shapes.x, shapes.w);
    if (const auto known = choices_.find(key); known != choices_.end()) return known->second;
    if (choices_.size() == kMostRememberedShapes) choices_.clear();
    return choices_.emplace(key, Rank(of)).first->second;
  }

  const ConvAttributes attributes_;
  // This only saves asking again: no result depends on it.
  mutable std::map<std::pair<Dims, Dims>, std::vector<Choice>> choices_;
  mutable std::mutex mutex_;
};

}  // namespace

void AddConvolutionGradients(Registry& registry) {
  constexpr Placement kShapeOnHost{kOnCuda.provider, 1 << 2};
  registry.Add<ConvGradient<InInput>>(
      {kTrainingDomain, "ConvInputGrad", {kFloat32Or16, kFloat32Or16, kInt64}, {kFloat32Or16}}, kShapeOnHost);
  registry.Add<ConvGradient<InWeights>>(
      {kTrainingDomain, "ConvWeightGrad", {kFloat32Or16, kFloat32Or16}, {kFloat32Or16}}, kOnCuda);
}

}  // namespace dragon::cuda
