// An indirection buffer: a sliding window as tables of offsets, so that no image is padded or unfolded.
//
// Places whose windows meet the same taps form a phase: the interior is one, each edge and corner another,
// and on the way back so is each remainder of the strides. Within a phase, the element that a tap meets at a
// place lies at `place.source + tap.source`, whatever the strides and dilations are.
#pragma once

#include <cstdint>
#include <functional>
#include <vector>

#include "cpu/windows/window.h"

namespace dragon {

// An offset in the source, and the number of the place or tap that it belongs to.
struct Offset {
  int64_t source, index;
};

struct Offsets {
  const Offset* first;
  int64_t count;

  Offsets(const Offset* first, int64_t count) : first(first), count(count) {}
  Offsets(const std::vector<Offset>& offsets) : first(offsets.data()), count(offsets.size()) {}

  const Offset* begin() const { return first; }
  const Offset* end() const { return first + count; }
};

// {0, 0}, {stride, 1}, {2 * stride, 2}, ...
std::vector<Offset> EvenOffsets(int64_t count, int64_t stride);

class IndirectionBuffer {
 public:
  // Forward, the source is the image and the result is the grid of windows. Backward, they change places.
  enum Direction { kForward, kBackward };

  // `pixel_size` is the distance between neighbours in the source.
  IndirectionBuffer(Direction direction, const Geometry& geometry, int64_t pixel_size);

  // The result is a list of lines, each a run of places along its last spatial axis.
  int64_t Lines() const { return batch_ * axes_[0].places.size() * axes_[1].places.size(); }
  int64_t LineLength() const { return axes_[2].places.size(); }
  // The height of even bands of about that many places.
  int64_t LinesFor(int64_t places) const;

  // Calls visit(places, taps) for each phase of some lines. Taps are in row-major order, and may be none.
  void ForEachPhase(int64_t begin, int64_t end, const std::function<void(Offsets, Offsets)>& visit) const;

 private:
  struct Axis {
    struct Place {
      int64_t source, phase;
    };
    struct Phase {
      std::vector<Offset> places, taps;
    };

    Axis(Direction direction, const WindowAxis& window, int64_t pixel_size);

    std::vector<Place> places;
    std::vector<Phase> phases;
    int64_t kernel, source_size;
  };

  const int64_t batch_;
  std::vector<Axis> axes_;
};

}  // namespace dragon
