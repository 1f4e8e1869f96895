// cuDNN's descriptors, with the checks that its documentation lists.
#include <algorithm>
#include <cstdint>

#include "objects.h"

namespace {

template <class Object>
cudnnStatus_t Create(Object** object) {
  *object = new Object{};
  return CUDNN_STATUS_SUCCESS;
}

template <class Object>
cudnnStatus_t Destroy(Object* object) {
  delete object;
  return CUDNN_STATUS_SUCCESS;
}

bool AtLeast(const int* values, int count, int least) {
  return std::all_of(values, values + count, [=](int value) { return value >= least; });
}

cudnnStatus_t SetDims(cudnnTensorStruct& tensor, cudnnDataType_t type, int rank, const int* dims) {
  if (rank < 3 || rank > CUDNN_DIM_MAX) return CUDNN_STATUS_NOT_SUPPORTED;
  if (!AtLeast(dims, rank, 1)) return CUDNN_STATUS_BAD_PARAM;
  tensor = {type, {dims, dims + rank}};
  return CUDNN_STATUS_SUCCESS;
}

}  // namespace

const char* cudnnGetErrorString(cudnnStatus_t status) {
  if (status == CUDNN_STATUS_BAD_PARAM) return "CUDNN_STATUS_BAD_PARAM";
  return status == CUDNN_STATUS_EXECUTION_FAILED ? "CUDNN_STATUS_EXECUTION_FAILED"
                                                 : "CUDNN_STATUS_NOT_SUPPORTED";
}

cudnnStatus_t cudnnCreateTensorDescriptor(cudnnTensorDescriptor_t* made) { return Create(made); }
cudnnStatus_t cudnnCreateFilterDescriptor(cudnnFilterDescriptor_t* made) { return Create(made); }
cudnnStatus_t cudnnCreateConvolutionDescriptor(cudnnConvolutionDescriptor_t* made) { return Create(made); }
cudnnStatus_t cudnnDestroyTensorDescriptor(cudnnTensorDescriptor_t done) { return Destroy(done); }
cudnnStatus_t cudnnDestroyFilterDescriptor(cudnnFilterDescriptor_t done) { return Destroy(done); }
cudnnStatus_t cudnnDestroyConvolutionDescriptor(cudnnConvolutionDescriptor_t done) { return Destroy(done); }

cudnnStatus_t cudnnSetTensorNdDescriptor(cudnnTensorDescriptor_t tensor, cudnnDataType_t type, int rank,
                                         const int* dims, const int* strides) {
  if (const cudnnStatus_t status = SetDims(*tensor, type, rank, dims)) return status;
  int64_t size = 1;
  for (int axis = rank - 1; axis >= 0; size *= dims[axis--]) {
    if (strides[axis] != size) return CUDNN_STATUS_NOT_SUPPORTED;
  }
  return size > INT32_MAX ? CUDNN_STATUS_NOT_SUPPORTED : CUDNN_STATUS_SUCCESS;
}

cudnnStatus_t cudnnSetFilterNdDescriptor(cudnnFilterDescriptor_t filter, cudnnDataType_t type,
                                         cudnnTensorFormat_t format, int rank, const int* dims) {
  return format == CUDNN_TENSOR_NCHW ? SetDims(*filter, type, rank, dims) : CUDNN_STATUS_NOT_SUPPORTED;
}

cudnnStatus_t cudnnSetConvolutionNdDescriptor(cudnnConvolutionDescriptor_t window, int axes, const int* pads,
                                              const int* strides, const int* dilations,
                                              cudnnConvolutionMode_t mode, cudnnDataType_t compute_type) {
  if (!AtLeast(pads, axes, 0) || !AtLeast(strides, axes, 1) || !AtLeast(dilations, axes, 1))
    return CUDNN_STATUS_BAD_PARAM;
  window->pads.assign(pads, pads + axes);
  window->strides.assign(strides, strides + axes);
  window->dilations.assign(dilations, dilations + axes);
  window->mode = mode;
  window->compute_type = compute_type;
  return CUDNN_STATUS_SUCCESS;
}

cudnnStatus_t cudnnSetConvolutionGroupCount(cudnnConvolutionDescriptor_t window, int groups) {
  window->groups = groups;
  return groups < 1 ? CUDNN_STATUS_BAD_PARAM : CUDNN_STATUS_SUCCESS;
}

cudnnStatus_t cudnnSetConvolutionMathType(cudnnConvolutionDescriptor_t window, cudnnMathType_t math) {
  window->math = math;
  return CUDNN_STATUS_SUCCESS;
}
