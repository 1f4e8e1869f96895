#include "convolution.h"

#include <cuda_fp16.h>

#include <functional>
#include <numeric>

namespace emulation {
namespace {

int SizeFrom(const cudnnTensorStruct& tensor, int axis) {
  return std::accumulate(tensor.dims.begin() + axis, tensor.dims.end(), 1, std::multiplies());
}

float ToHalf(float value) { return __half2float(__float2half_rn(value)); }

float ToTf32(float value) {
  uint32_t bits;
  std::memcpy(&bits, &value, sizeof bits);
  bits = (bits + 0x1000) & ~0x1fffu;
  std::memcpy(&value, &bits, sizeof bits);
  return value;
}

float At(const void* data, cudnnDataType_t type, int i) {
  return type == CUDNN_DATA_HALF ? __half2float(static_cast<const __half*>(data)[i])
                                 : static_cast<const float*>(data)[i];
}

// Rounded as coarsely as the math type allows.
std::vector<float> Factors(const void* data, const cudnnTensorStruct& tensor, cudnnMathType_t math) {
  std::vector<float> values(SizeFrom(tensor, 0));
  for (size_t i = 0; i < values.size(); ++i) {
    const float value = At(data, tensor.type, i);
    values[i] = math == CUDNN_FMA_MATH                          ? value
                : math == CUDNN_TENSOR_OP_MATH_ALLOW_CONVERSION ? ToHalf(value)
                                                                : ToTf32(value);
  }
  return values;
}

// The pixel of x that a tap meets at a place of y, or -1 in the pads.
int PixelOf(const Convolution& c, int place, int tap) {
  int pixel = 0, step = 1;
  for (int axis = c.window.pads.size() - 1; axis >= 0; --axis) {
    const int length = c.x.dims[axis + 2], taps = c.w.dims[axis + 2], places = c.y.dims[axis + 2];
    const int along = c.window.mode == CUDNN_CROSS_CORRELATION ? tap % taps : taps - 1 - tap % taps;
    const int at =
        place % places * c.window.strides[axis] + along * c.window.dilations[axis] - c.window.pads[axis];
    if (at < 0 || at >= length) return -1;
    pixel += at * step;
    step *= length;
    place /= places;
    tap /= taps;
  }
  return pixel;
}

}  // namespace

size_t BytesOf(const cudnnTensorStruct& tensor) {
  return size_t(SizeFrom(tensor, 0)) * (tensor.type == CUDNN_DATA_HALF ? 2 : 4);
}

cudnnStatus_t Convolution::Check() const {
  const size_t rank = x.dims.size();
  if (rank < 4 || w.dims.size() != rank || y.dims.size() != rank || window.pads.size() != rank - 2 ||
      w.type != x.type || y.type != x.type || y.dims[0] != x.dims[0] || y.dims[1] != w.dims[0] ||
      x.dims[1] != w.dims[1] * window.groups || w.dims[0] % window.groups != 0) {
    return CUDNN_STATUS_BAD_PARAM;
  }
  for (size_t axis = 0; axis < rank - 2; ++axis) {
    const int extent = (w.dims[axis + 2] - 1) * window.dilations[axis] + 1;
    const int slack = x.dims[axis + 2] + 2 * window.pads[axis] - extent;
    if (slack < 0 || y.dims[axis + 2] != 1 + slack / window.strides[axis]) return CUDNN_STATUS_BAD_PARAM;
  }
  // FLOAT_CONFIG and PSEUDO_HALF_CONFIG. TRUE_HALF_CONFIG exists, but its sums are too coarse for us.
  const bool known =
      (x.type == CUDNN_DATA_FLOAT || x.type == CUDNN_DATA_HALF) && window.compute_type == CUDNN_DATA_FLOAT;
  return known && rank <= 5 ? CUDNN_STATUS_SUCCESS : CUDNN_STATUS_NOT_SUPPORTED;
}

void Convolution::Backward(bool in_weights, float alpha, const void* operand, const void* dy, float beta,
                           void* result, bool reversed) const {
  const std::vector<float> known = Factors(operand, in_weights ? x : w, window.math),
                           arriving = Factors(dy, y, window.math);
  std::vector<float> sums(SizeFrom(in_weights ? w : x, 0));
  const int pixels = SizeFrom(x, 2), taps = SizeFrom(w, 2), places = SizeFrom(y, 2), filters = w.dims[0],
            depth = w.dims[1], count = arriving.size();
  for (int turn = 0; turn < count; ++turn) {
    const int i = reversed ? count - 1 - turn : turn, filter = i / places % filters;
    const int first_plane = i / places / filters * x.dims[1] + filter / (filters / window.groups) * depth;
    for (int tap = 0; tap < taps; ++tap) {
      const int pixel = PixelOf(*this, i % places, tap);
      for (int channel = 0; pixel >= 0 && channel < depth; ++channel) {
        const int in_x = (first_plane + channel) * pixels + pixel,
                  in_w = (filter * depth + channel) * taps + tap;
        sums[in_weights ? in_w : in_x] += arriving[i] * known[in_weights ? in_x : in_w];
      }
    }
  }
  for (size_t i = 0; i < sums.size(); ++i) {
    // With a beta of zero, the result is not read.
    const float value = alpha * sums[i] + (beta == 0 ? 0 : beta * At(result, x.type, i));
    if (x.type == CUDNN_DATA_HALF) {
      static_cast<__half*>(result)[i] = __float2half_rn(value);
    } else {
      static_cast<float*>(result)[i] = value;
    }
  }
}

}  // namespace emulation
