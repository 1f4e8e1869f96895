// SyncBatchNorm and its gradient, for every device.
#pragma once

#include "common/ranks.h"
#include "common/scalar_math.h"
#include "common/shapes.h"
#include "ort/registry.h"

namespace dragon {

// A part of one channel's data. Parts merge without the cancellation of E[x²] - E[x]².
template <class T>
struct BasicMoments {
  T count, mean;
  // The sum of (x - mean)².
  T squares;
};
using Moments = BasicMoments<double>;

// Either part may be empty.
template <class T>
DRAGON_INLINE BasicMoments<T> Merge(const BasicMoments<T>& a, const BasicMoments<T>& b) {
  if (b.count == 0) return a;
  const T count = a.count + b.count, share = b.count / count, gap = b.mean - a.mean;
  return {count, a.mean + gap * share, a.squares + b.squares + gap * gap * a.count * share};
}

DRAGON_INLINE double VarianceOf(const Moments& moments) {
  return moments.count == 0 ? 0 : moments.squares / moments.count;
}

// y = (x - centre) * slope + offset.
template <class T>
struct Normalization {
  T centre, slope, offset;

  DRAGON_INLINE T At(T x) const { return (x - centre) * slope + offset; }
};

// One channel's column of the `statistics` output.
struct ChannelStatistics {
  float mean;
  // What float32 drops from the mean.
  float remainder;
  float inverse_deviation;
  float count;

  static DRAGON_INLINE ChannelStatistics Of(const Moments& moments, float epsilon) {
    const float mean = static_cast<float>(moments.mean);
    return {mean, static_cast<float>(moments.mean - mean),
            static_cast<float>(1 / sqrt(VarianceOf(moments) + epsilon)), static_cast<float>(moments.count)};
  }

  DRAGON_INLINE Normalization<float> With(float scale, float bias) const {
    const float slope = scale * inverse_deviation;
    return {mean, slope, bias - remainder * slope};
  }
};

struct BatchNormProblem {
  AxisView view;
  DataType type;
  const void* x;
  const float *scale, *bias, *running_mean, *running_var;
  void* y;
  float *running_mean_next, *running_var_next, *statistics;
  float epsilon, momentum;

  // Writes the channel's statistics and running values, given its moments over all ranks.
  DRAGON_INLINE Normalization<float> Finish(int64_t c, const Moments& all) const {
    const bool empty = all.count == 0;
    const ChannelStatistics s = ChannelStatistics::Of(all, epsilon);
    statistics[c] = s.mean;
    statistics[view.channels + c] = s.remainder;
    statistics[2 * view.channels + c] = s.inverse_deviation;
    statistics[3 * view.channels + c] = s.count;
    running_mean_next[c] = empty ? running_mean[c] : Blend(running_mean[c], all.mean);
    running_var_next[c] = empty ? running_var[c] : Blend(running_var[c], VarianceOf(all));
    return s.With(scale[c], bias[c]);
  }

  DRAGON_INLINE float Blend(double old, double fresh) const {
    return static_cast<float>(momentum * old + (1.0 - momentum) * fresh);
  }
};

// The sums of dy and of dy * (x - statistics.mean) over a part of one channel.
template <class T>
struct BasicGradientSums {
  T dy, dy_centred;
};
using GradientSums = BasicGradientSums<double>;

template <class T>
DRAGON_INLINE BasicGradientSums<T> Merge(const BasicGradientSums<T>& a, const BasicGradientSums<T>& b) {
  return {a.dy + b.dy, a.dy_centred + b.dy_centred};
}

// dx = dy * gain + (x - centre) * slope + offset.
template <class T>
struct InputGradient {
  T gain, centre, slope, offset;

  DRAGON_INLINE T At(T dy, T x) const { return dy * gain + ((x - centre) * slope + offset); }
};

DRAGON_INLINE double ScaleGradient(const ChannelStatistics& s, const GradientSums& sums) {
  return (sums.dy_centred - s.remainder * sums.dy) * s.inverse_deviation;
}

// `scaled` holds the sums over all that share the statistics, each times the scale of its channel.
DRAGON_INLINE InputGradient<float> InputGradientOf(const ChannelStatistics& s, float scale,
                                                   const GradientSums& scaled) {
  const double share = static_cast<double>(s.inverse_deviation) / (s.count > 1 ? s.count : 1);
  const double slope = -share * s.inverse_deviation * ScaleGradient(s, scaled);
  const double offset = -share * scaled.dy - s.remainder * slope;
  return {scale * s.inverse_deviation, s.mean, static_cast<float>(slope), static_cast<float>(offset)};
}

struct BatchNormGradientProblem {
  AxisView view;
  DataType type;
  const void *dy, *x;
  const float *scale, *statistics;
  void* dx;
  float *dscale, *dbias;

  DRAGON_INLINE ChannelStatistics StatisticsOf(int64_t c) const {
    const int64_t row = view.channels;
    return {statistics[c], statistics[row + c], statistics[2 * row + c], statistics[3 * row + c]};
  }

  // Writes the channel's dscale and dbias, given its sums on this rank and over all ranks.
  DRAGON_INLINE InputGradient<float> Finish(int64_t c, const GradientSums& own,
                                            const GradientSums& all) const {
    const ChannelStatistics s = StatisticsOf(c);
    dbias[c] = static_cast<float>(own.dy);
    dscale[c] = static_cast<float>(ScaleGradient(s, own));
    return InputGradientOf(s, scale[c], {all.dy * scale[c], all.dy_centred * scale[c]});
  }
};

class BatchNormOp {
 public:
  static Signature GetSignature();

  explicit BatchNormOp(const Attributes& attributes);

  // Checks the inputs and allocates the outputs.
  BatchNormProblem Bind(const Context& context) const { return Bind(context, context.Input(0).dims); }
  BatchNormProblem Bind(const Context& context, const Dims& y_dims) const;

 private:
  int64_t axis_;
  float epsilon_, momentum_;
};

class BatchNormGradientOp {
 public:
  static Signature GetSignature();

  explicit BatchNormGradientOp(const Attributes& attributes);

  // Checks the inputs and allocates the outputs.
  BatchNormGradientProblem Bind(const Context& context) const { return Bind(context, context.Input(1).dims); }
  BatchNormGradientProblem Bind(const Context& context, const Dims& y_dims) const;

 private:
  int64_t axis_;
};

// The kernel of either op on any device. Device::Run<Steps>(context, problem, ranks) makes the pass, with the
// Steps of Device::Float16 or of float.
template <class Device, class Op, template <class> class Steps>
struct BatchNormKernel {
  explicit BatchNormKernel(const Attributes& attributes)
      : op(attributes), ranks(attributes, attributes.Flag("synchronize")) {}

  void Compute(const Context& context) const {
    const auto problem = op.Bind(context);
    if (problem.type == kFloat16) {
      Device::template Run<Steps<typename Device::Float16>>(context, problem, ranks);
    } else {
      Device::template Run<Steps<float>>(context, problem, ranks);
    }
  }

  Op op;
  Ranks ranks;
};

}  // namespace dragon
