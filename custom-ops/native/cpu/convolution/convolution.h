// A convolution with its channels last, and the methods that compute it and its gradients.
#pragma once

#include "cpu/products/panel_product.h"

namespace dragon::DRAGON_ISA {

// The weights are [filters, channels / groups, taps], as in a standard Conv.
struct Convolution : Geometry {
  int64_t groups;
  bool in_bfloat16;

  int64_t Channels() const { return image.back(); }
  int64_t Filters() const { return grid.back(); }
  int64_t WeightCount() const { return Filters() * Channels() / groups * Taps(); }
};

// The convolution of an image, or its transpose, which is the same window backward over a grid.
struct Pass {
  const Convolution& convolution;
  IndirectionBuffer::Direction direction;
  const float *source, *weights;
  Addend addend;
  float* result;

  bool IsForward() const { return direction == IndirectionBuffer::kForward; }
  int64_t SourceChannels() const { return IsForward() ? convolution.Channels() : convolution.Filters(); }
  int64_t ResultChannels() const { return IsForward() ? convolution.Filters() : convolution.Channels(); }

  // The weights from `count` of a group's source channels to a panel of the result.
  Area WeightsOf(const Panel& panel, int64_t first, int64_t count) const;
  // The same, with a row for each channel and tap.
  void PackWeights(const Panel& panel, int64_t first, int64_t count, float* to) const;
};

struct WeightGradient {
  const Convolution& convolution;
  const float *x, *dy;
  float* dw;
};

// Every multiplication of the definition, for any window. Equal patches give equal results.
void RunDirect(const Context& context, const Pass& pass);
void RunDirect(const Context& context, const WeightGradient& gradient);

// For one channel and one filter in each group.
void RunDepthwise(const Context& context, const Pass& pass);
void RunDepthwise(const Context& context, const WeightGradient& gradient);

// A quarter of the multiplications, for 3 x 3 windows with a stride of 1.
bool SuitsWinograd(const Convolution& convolution);
void RunWinograd(const Context& context, const Pass& pass);
void RunWinograd(const Context& context, const WeightGradient& gradient);

}  // namespace dragon::DRAGON_ISA
