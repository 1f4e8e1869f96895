#include "cuda/convolution/convolution.h"

#include "ort/error.h"

namespace dragon::cuda {
namespace {

Dims ListOf(const Attributes& attributes, const char* name, size_t count, int64_t least) {
  const Dims values = attributes.Ints(name);
  if (values.size() != count) Fail(name, " must have ", count, " entries, but is ", ToText(values));
  for (const int64_t value : values) {
    if (value < least || value > INT32_MAX) Fail(name, " is out of range: ", ToText(values));
  }
  return values;
}

// cuDNN takes two or three spatial axes, so a single one gets another before it. `leading` other entries come
// first.
std::vector<int> ForCudnn(const Dims& values, size_t leading, int filler) {
  std::vector<int> narrow(values.begin(), values.end());
  if (values.size() == leading + 1) narrow.insert(narrow.begin() + leading, filler);
  return narrow;
}

std::vector<int> SizesOf(const Dims& dims) {
  if (SizeOf(dims) > INT32_MAX)
    Fail("cuDNN takes fewer than 2^31 elements, not ", ToText(dims), ". Use a smaller batch");
  return ForCudnn(dims, 2, 1);
}

cudnnDataType_t CudnnType(DataType type) { return type == kFloat16 ? CUDNN_DATA_HALF : CUDNN_DATA_FLOAT; }

Descriptor<cudnnTensorDescriptor_t> DescribeTensor(const Dims& dims, DataType type) {
  const std::vector<int> sizes = SizesOf(dims);
  std::vector<int> strides(sizes.size(), 1);
  for (size_t axis = sizes.size() - 1; axis > 0; --axis) strides[axis - 1] = strides[axis] * sizes[axis];
  auto tensor =
      MakeDescriptor(DRAGON_CUDNN(cudnnCreateTensorDescriptor), DRAGON_CUDNN(cudnnDestroyTensorDescriptor));
  CheckCudnn(DRAGON_CUDNN(cudnnSetTensorNdDescriptor)(tensor.get(), CudnnType(type), sizes.size(),
                                                      sizes.data(), strides.data()),
             "describe a tensor");
  return tensor;
}

Descriptor<cudnnFilterDescriptor_t> DescribeWeights(const Dims& dims, DataType type) {
  const std::vector<int> sizes = SizesOf(dims);
  auto filter =
      MakeDescriptor(DRAGON_CUDNN(cudnnCreateFilterDescriptor), DRAGON_CUDNN(cudnnDestroyFilterDescriptor));
  CheckCudnn(DRAGON_CUDNN(cudnnSetFilterNdDescriptor)(filter.get(), CudnnType(type), CUDNN_TENSOR_NCHW,
                                                      sizes.size(), sizes.data()),
             "describe the weights");
  return filter;
}

// cuDNN's default lets it round float32 to TF32.
cudnnMathType_t MathFor(const Context& context, DataType type) {
  if (type == kFloat16) return CUDNN_TENSOR_OP_MATH;
  return AllowsTf32(context) ? CUDNN_DEFAULT_MATH : CUDNN_FMA_MATH;
}

// Sums are in float32 for float16 too.
Descriptor<cudnnConvolutionDescriptor_t> DescribeWindow(const ConvAttributes& window, cudnnMathType_t math) {
  const std::vector<int> pads = ForCudnn(window.pads, 0, 0), strides = ForCudnn(window.strides, 0, 1),
                         dilations = ForCudnn(window.dilations, 0, 1);
  auto made = MakeDescriptor(DRAGON_CUDNN(cudnnCreateConvolutionDescriptor),
                             DRAGON_CUDNN(cudnnDestroyConvolutionDescriptor));
  CheckCudnn(DRAGON_CUDNN(cudnnSetConvolutionNdDescriptor)(made.get(), pads.size(), pads.data(),
                                                           strides.data(), dilations.data(),
                                                           CUDNN_CROSS_CORRELATION, CUDNN_DATA_FLOAT),
             "describe the window");
  CheckCudnn(DRAGON_CUDNN(cudnnSetConvolutionGroupCount)(made.get(), window.groups), "set the groups");
  CheckCudnn(DRAGON_CUDNN(cudnnSetConvolutionMathType)(made.get(), math), "set the precision");
  return made;
}

}  // namespace

ConvAttributes::ConvAttributes(const Attributes& attributes) : groups(attributes.Int("group", 1, INT32_MAX)) {
  const size_t axes = attributes.Ints("kernel_shape").size();
  if (axes < 1 || axes > 3) Fail("kernel_shape must have one to three entries, not ", axes);
  kernel = ListOf(attributes, "kernel_shape", axes, 1);
  strides = ListOf(attributes, "strides", axes, 1);
  dilations = ListOf(attributes, "dilations", axes, 1);
  const Dims ends = ListOf(attributes, "pads", 2 * axes, 0);
  pads.assign(ends.begin(), ends.begin() + axes);
  if (pads != Dims(ends.begin() + axes, ends.end())) Fail("pads must be even, but is ", ToText(ends));
}

ConvShapes ConvAttributes::Between(const Dims& x, const Dims& y) const {
  const size_t rank = kernel.size() + 2;
  if (x.size() != rank || y.size() != rank || x[1] % groups != 0 || y[1] % groups != 0) {
    Fail("x and dy must have rank ", rank, " and channels in ", groups, " groups, but have shapes ",
         ToText(x), " and ", ToText(y));
  }
  ConvShapes shapes{x, {y[1], x[1] / groups}, {x[0], y[1]}};
  for (size_t axis = 0; axis < kernel.size(); ++axis) {
    const int64_t slack = x[axis + 2] + 2 * pads[axis] - dilations[axis] * (kernel[axis] - 1) - 1;
    shapes.w.push_back(kernel[axis]);
    shapes.y.push_back(slack < 0 ? 0 : slack / strides[axis] + 1);
  }
  if (y != shapes.y) Fail("dy must have shape ", ToText(shapes.y), ", but has shape ", ToText(y));
  return shapes;
}

ConvDescriptors::ConvDescriptors(const Context& context, const ConvAttributes& attributes,
                                 const ConvShapes& shapes, DataType type)
    : handle(CudnnHandle(context)),
      x(DescribeTensor(shapes.x, type)),
      y(DescribeTensor(shapes.y, type)),
      w(DescribeWeights(shapes.w, type)),
      convolution(DescribeWindow(attributes, MathFor(context, type))) {}

}  // namespace dragon::cuda
