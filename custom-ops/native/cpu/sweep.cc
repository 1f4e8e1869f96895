#include "cpu/sweep.h"

#include <algorithm>

#include "cpu/tasks.h"

namespace dragon {
namespace {

// Enough that a phase of a piece repays the reading of the weights, and few enough to stay in the cache.
constexpr int64_t kPlacesPerPhase = 256;
constexpr int64_t kFloatsPerCacheLine = 16;

// One axis of a piece. The buffer holds `span` of the source's indices, from `origin` on.
struct Axis {
  int64_t origin, span;
  std::vector<Phase> phases;
};

// Place i reads i * stride + tap * dilation - before.
Axis Forward(const WindowAxis& window, int64_t places) {
  Phase phase;
  for (int64_t i = 0; i < places; ++i) phase.places.push_back({i * window.stride, i});
  for (int64_t tap = 0; tap < window.kernel; ++tap) phase.taps.push_back({tap * window.dilation, tap});
  return {-window.before, (places - 1) * window.stride + window.Extent(), {phase}};
}

// Place i reads (i + before - tap * dilation) / stride, where that is a whole number.
Axis Backward(const WindowAxis& window, int64_t places) {
  const int64_t stride = window.stride, origin = (window.before + 1 - window.Extent()) / stride;
  std::vector<Phase> phases(std::min(stride, places));
  for (int64_t i = 0; i < places; ++i) phases[i % stride].places.push_back({i / stride, i});
  for (int64_t i = 0; i < std::min(stride, places); ++i) {
    for (int64_t tap = 0; tap < window.kernel; ++tap) {
      const int64_t reach = i + window.before - tap * window.dilation;
      if (reach % stride == 0) phases[i].taps.push_back({reach / stride - origin, tap});
    }
  }
  return {origin, (places - 1 + window.before) / stride - origin + 1, phases};
}

// The links of `count` planes. `plane` and `row` are the steps to the next one.
std::vector<Link> Cross(int64_t count, Link plane, const std::vector<Link>& rows, Link row,
                        const std::vector<Link>& columns) {
  std::vector<Link> links(count * rows.size() * columns.size());
  Link* next = links.data();
  for (int64_t i = 0; i < count; ++i) {
    for (const Link& y : rows) {
      for (const Link& x : columns) {
        *next++ = {i * plane.source + y.source * row.source + x.source,
                   i * plane.index + y.index * row.index + x.index};
      }
    }
  }
  return links;
}

}  // namespace

Sweep::Sweep(Direction direction, const Window& window, const Dims& source, const Dims& result,
             int64_t channels)
    : source(source), result(result) {
  const bool forward = direction == kForward;
  const int64_t stride = window.rows.stride;
  // A band at least as high as the window does not copy mostly its neighbours' rows.
  ChoosePieces(kPlacesPerPhase * (forward ? 1 : stride * window.columns.stride), window.rows.Extent(),
               forward ? 1 : stride);

  const Axis rows = (forward ? Forward : Backward)(window.rows, piece_rows_);
  const Axis columns = (forward ? Forward : Backward)(window.columns, result[3]);
  first_top_ = rows.origin;
  top_step_ = forward ? piece_rows_ * stride : piece_rows_ / stride;
  left = columns.origin;
  height = rows.span;
  width = columns.span;
  // An odd number of lines spreads the channels over the cache's sets.
  channel_stride = (DivideUp(piece_images_ * height * width, kFloatsPerCacheLine) | 1) * kFloatsPerCacheLine;

  for (const Phase& y : rows.phases) {
    for (const Phase& x : columns.phases) {
      phases.push_back(
          {Cross(piece_images_, {height * width, piece_rows_ * result[3]}, y.places, {width, result[3]},
                 x.places),
           Cross(channels, {channel_stride, window.Taps()}, y.taps, {width, window.columns.kernel}, x.taps)});
    }
  }
}

void Sweep::ChoosePieces(int64_t places, int64_t least_rows, int64_t row_multiple) {
  const int64_t images = std::max<int64_t>(result[0], 1), rows = result[2], columns = result[3];
  piece_images_ = EvenShare(images, std::max<int64_t>(places / (rows * columns), 1));
  const int64_t band = EvenShare(rows, std::max(DivideUp(places, columns), least_rows));
  piece_rows_ = std::min(DivideUp(band, row_multiple) * row_multiple, rows);
}

int64_t Sweep::Pieces() const {
  return DivideUp(result[0], piece_images_) * DivideUp(result[2], piece_rows_);
}

Piece Sweep::PieceAt(int64_t index) const {
  const int64_t bands = DivideUp(result[2], piece_rows_), band = index % bands;
  const int64_t image = index / bands * piece_images_, row = band * piece_rows_;
  return {image, std::min(piece_images_, result[0] - image), row * result[3],
          std::min(piece_rows_, result[2] - row) * result[3], first_top_ + band * top_step_};
}

}  // namespace dragon
