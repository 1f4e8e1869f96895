// cuDNN's backward calls and their algorithms. Its heuristics are as unhelpful as the documentation allows:
// ahead of the one good algorithm come one that is not deterministic, one that wants gigabytes, and one that
// does not apply.
#include <algorithm>

#include "convolution.h"
#include "stream.h"

namespace emulation {
namespace {

// The two calls give these the same numbers.
enum Algorithm { kAtomic, kImplicitGemm, kFft, kWinograd = 5 };
static_assert(+kAtomic == CUDNN_CONVOLUTION_BWD_DATA_ALGO_0 &&
              +kAtomic == CUDNN_CONVOLUTION_BWD_FILTER_ALGO_0);
static_assert(+kImplicitGemm == CUDNN_CONVOLUTION_BWD_DATA_ALGO_1 &&
              +kImplicitGemm == CUDNN_CONVOLUTION_BWD_FILTER_ALGO_1);
static_assert(+kFft == CUDNN_CONVOLUTION_BWD_DATA_ALGO_FFT && +kFft == CUDNN_CONVOLUTION_BWD_FILTER_ALGO_FFT);
static_assert(+kWinograd == CUDNN_CONVOLUTION_BWD_DATA_ALGO_WINOGRAD_NONFUSED &&
              +kWinograd == CUDNN_CONVOLUTION_BWD_FILTER_ALGO_WINOGRAD_NONFUSED);

bool AllOnes(const std::vector<int>& values) {
  return std::all_of(values.begin(), values.end(), [](int value) { return value == 1; });
}

cudnnStatus_t Workspace(cudnnHandle_t handle, const Convolution& c, int algorithm, size_t* bytes) {
  if (!handle) return CUDNN_STATUS_BAD_PARAM;
  if (const cudnnStatus_t status = c.Check()) return status;
  const bool planar = c.x.dims.size() == 4, dense = AllOnes(c.window.dilations);
  const bool plain = planar && dense && AllOnes(c.window.strides);
  const std::string& fault = handle->stream->settings.cudnn_fault;
  const bool applies = algorithm == kAtomic || (algorithm == kImplicitGemm && (planar || dense)) ||
                       (algorithm == kFft && plain) ||
                       (algorithm == kWinograd && plain && c.w.dims[2] == 3 && c.w.dims[3] == 3);
  if (!applies || fault == "no algorithm" || (fault == "only atomic" && algorithm != kAtomic))
    return CUDNN_STATUS_NOT_SUPPORTED;
  *bytes = algorithm == kAtomic ? 0 : algorithm == kFft ? size_t{4} << 30 : BytesOf(c.y) + 64 * algorithm;
  return CUDNN_STATUS_SUCCESS;
}

template <class Estimate>
cudnnStatus_t Suggest(cudnnHandle_t handle, const Convolution& c, int most, int* count, Estimate* estimates) {
  if (!handle || most < 1) return CUDNN_STATUS_BAD_PARAM;
  if (const cudnnStatus_t status = c.Check()) return status;
  *count = 0;
  for (const Algorithm algorithm : {kAtomic, kFft, kWinograd, kImplicitGemm}) {
    if (*count == most) break;
    Estimate& estimate = estimates[(*count)++] = {};
    size_t bytes = 0;
    estimate.algo = static_cast<decltype(estimate.algo)>(algorithm);
    estimate.status = Workspace(handle, c, algorithm, &bytes);
    estimate.determinism = algorithm == kAtomic ? CUDNN_NON_DETERMINISTIC : CUDNN_DETERMINISTIC;
    // Its memory is that of other math than the descriptor's.
    estimate.mathType = CUDNN_TENSOR_OP_MATH;
    estimate.memory = bytes / 2;
  }
  return CUDNN_STATUS_SUCCESS;
}

cudnnStatus_t Run(cudnnHandle_t handle, const Convolution& c, bool in_weights, const void* alpha,
                  const void* operand, const void* dy, int algorithm, void* workspace, size_t bytes,
                  const void* beta, void* result) {
  size_t needed = 0;
  if (const cudnnStatus_t status = Workspace(handle, c, algorithm, &needed)) return status;
  Stream& stream = *handle->stream;
  if (bytes < needed || (bytes > 0 && !stream.IsDeviceMemory(workspace, bytes)) ||
      !stream.IsDeviceMemory(operand, BytesOf(in_weights ? c.x : c.w)) ||
      !stream.IsDeviceMemory(dy, BytesOf(c.y)) ||
      !stream.IsDeviceMemory(result, BytesOf(in_weights ? c.w : c.x))) {
    return CUDNN_STATUS_BAD_PARAM;
  }
  if (stream.settings.cudnn_fault == "declines late" && algorithm == kWinograd)
    return CUDNN_STATUS_NOT_SUPPORTED_SHAPE;
  if (stream.settings.cudnn_fault == "fails") return CUDNN_STATUS_EXECUTION_FAILED;
  // The factors are on the host, and are read at once.
  const float a = *static_cast<const float*>(alpha), b = *static_cast<const float*>(beta);
  const bool reversed = stream.settings.reversed && algorithm == kAtomic;
  stream.Enqueue([=] {
    if (bytes > 0) std::memset(workspace, 0, bytes);
    c.Backward(in_weights, a, operand, dy, b, result, reversed);
  });
  return CUDNN_STATUS_SUCCESS;
}

}  // namespace
}  // namespace emulation

cudnnStatus_t cudnnGetConvolutionBackwardDataAlgorithm_v7(cudnnHandle_t handle, cudnnFilterDescriptor_t w,
                                                          cudnnTensorDescriptor_t dy,
                                                          cudnnConvolutionDescriptor_t window,
                                                          cudnnTensorDescriptor_t dx, int most, int* count,
                                                          cudnnConvolutionBwdDataAlgoPerf_t* estimates) {
  return emulation::Suggest(handle, {*dx, *w, *dy, *window}, most, count, estimates);
}

cudnnStatus_t cudnnGetConvolutionBackwardFilterAlgorithm_v7(cudnnHandle_t handle, cudnnTensorDescriptor_t x,
                                                            cudnnTensorDescriptor_t dy,
                                                            cudnnConvolutionDescriptor_t window,
                                                            cudnnFilterDescriptor_t dw, int most, int* count,
                                                            cudnnConvolutionBwdFilterAlgoPerf_t* estimates) {
  return emulation::Suggest(handle, {*x, *dw, *dy, *window}, most, count, estimates);
}

cudnnStatus_t cudnnGetConvolutionBackwardDataWorkspaceSize(cudnnHandle_t handle, cudnnFilterDescriptor_t w,
                                                           cudnnTensorDescriptor_t dy,
                                                           cudnnConvolutionDescriptor_t window,
                                                           cudnnTensorDescriptor_t dx,
                                                           cudnnConvolutionBwdDataAlgo_t algorithm,
                                                           size_t* bytes) {
  return emulation::Workspace(handle, {*dx, *w, *dy, *window}, algorithm, bytes);
}

cudnnStatus_t cudnnGetConvolutionBackwardFilterWorkspaceSize(cudnnHandle_t handle, cudnnTensorDescriptor_t x,
                                                             cudnnTensorDescriptor_t dy,
                                                             cudnnConvolutionDescriptor_t window,
                                                             cudnnFilterDescriptor_t dw,
                                                             cudnnConvolutionBwdFilterAlgo_t algorithm,
                                                             size_t* bytes) {
  return emulation::Workspace(handle, {*x, *dw, *dy, *window}, algorithm, bytes);
}

cudnnStatus_t cudnnConvolutionBackwardData(cudnnHandle_t handle, const void* alpha,
                                           cudnnFilterDescriptor_t w_is, const void* w,
                                           cudnnTensorDescriptor_t dy_is, const void* dy,
                                           cudnnConvolutionDescriptor_t window,
                                           cudnnConvolutionBwdDataAlgo_t algorithm, void* workspace,
                                           size_t bytes, const void* beta, cudnnTensorDescriptor_t dx_is,
                                           void* dx) {
  return emulation::Run(handle, {*dx_is, *w_is, *dy_is, *window}, false, alpha, w, dy, algorithm, workspace,
                        bytes, beta, dx);
}

cudnnStatus_t cudnnConvolutionBackwardFilter(cudnnHandle_t handle, const void* alpha,
                                             cudnnTensorDescriptor_t x_is, const void* x,
                                             cudnnTensorDescriptor_t dy_is, const void* dy,
                                             cudnnConvolutionDescriptor_t window,
                                             cudnnConvolutionBwdFilterAlgo_t algorithm, void* workspace,
                                             size_t bytes, const void* beta, cudnnFilterDescriptor_t dw_is,
                                             void* dw) {
  return emulation::Run(handle, {*x_is, *dw_is, *dy_is, *window}, true, alpha, x, dy, algorithm, workspace,
                        bytes, beta, dw);
}
