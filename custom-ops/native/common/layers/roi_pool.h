// RoiPool, which is ONNX's MaxRoiPool, and its gradient. Every device cuts a box into bins by these formulas.
#pragma once

#include <cfloat>

#include "common/losses/loss.h"

namespace dragon {

// The pixels [begin, end) along one axis of the map.
struct PixelRange {
  int begin, end;

  DRAGON_INLINE bool Holds(int pixel) const { return pixel >= begin && pixel < end; }
};

// One side of a box, cut into bins.
class RoiSide {
 public:
  DRAGON_INLINE RoiSide(float first, float last, float scale, int bins, int pixels)
      : start_(ToPixel(first * scale)), pixels_(pixels) {
    const int length = ToPixel(last * scale) - start_ + 1;
    bin_length_ = static_cast<float>(length > 1 ? length : 1) / static_cast<float>(bins);
  }

  // What the bins from `first` to `last` cover. Neighbours may share a pixel.
  DRAGON_INLINE PixelRange Bins(int first, int last) const {
    return {Clip(floorf(first * bin_length_)), Clip(ceilf((last + 1) * bin_length_))};
  }
  DRAGON_INLINE PixelRange Bin(int bin) const { return Bins(bin, bin); }

 private:
  // The bound lies far beyond any map, and keeps lengths exact in float32.
  DRAGON_INLINE static int ToPixel(float place) {
    return static_cast<int>(roundf(Max(Min(place, 0x1p22f), -0x1p22f)));
  }

  DRAGON_INLINE int Clip(float offset) const {
    const int pixel = start_ + static_cast<int>(offset);
    return pixel < 0 ? 0 : pixel > pixels_ ? pixels_ : pixel;
  }

  int start_, pixels_;
  float bin_length_;
};

struct Roi {
  // -1 for a row that names no image of the batch, or holds a NaN.
  int64_t image;
  RoiSide rows, columns;
};

struct RoiPoolSettings {
  int bin_rows, bin_columns;
  float scale;
};

struct RoiPoolProblem : RoiPoolSettings {
  int64_t batch, channels, count;
  int height, width;
  const float* x;
  const float* rois;
  // Null in the forward pass.
  const float* dy;
  // y, or dx.
  float* result;

  DRAGON_INLINE int64_t Area() const { return int64_t{height} * width; }
  DRAGON_INLINE int64_t Bins() const { return int64_t{bin_rows} * bin_columns; }

  DRAGON_INLINE Roi RoiAt(int64_t index) const {
    const float* row = rois + 5 * index;
    const bool sound = row[0] > -1 && row[0] < batch && row[1] == row[1] && row[2] == row[2] &&
                       row[3] == row[3] && row[4] == row[4];
    return {sound ? static_cast<int64_t>(row[0]) : -1,
            {row[2], row[4], scale, bin_rows, height},
            {row[1], row[3], scale, bin_columns, width}};
  }

  // Where in `map` the first maximum of a bin lies, or -1 for an empty bin. A NaN beats every number.
  DRAGON_INLINE int Winner(const float* map, const Roi& roi, int64_t bin) const {
    const PixelRange rows = roi.rows.Bin(bin / bin_columns), columns = roi.columns.Bin(bin % bin_columns);
    int winner = -1;
    float best = 0;
    for (int row = rows.begin; row < rows.end; ++row) {
      for (int pixel = row * width + columns.begin; pixel < row * width + columns.end; ++pixel) {
        if (winner >= 0 && (map[pixel] <= best || best != best)) continue;
        winner = pixel;
        best = map[pixel];
      }
    }
    return winner;
  }

  // onnxruntime's MaxRoiPool never goes below the lowest finite number.
  DRAGON_INLINE static float Pooled(const float* map, int winner) {
    return winner < 0 ? 0 : Max(-FLT_MAX, map[winner]);
  }
};

class RoiPoolOp {
 public:
  static Signature SignatureOf(Pass pass);

  explicit RoiPoolOp(const Attributes& attributes);

  // Checks the inputs' shapes and allocates the output.
  RoiPoolProblem Bind(const Context& context, Pass pass) const;

 private:
  RoiPoolSettings settings_;
};

}  // namespace dragon
