#include "cpu/windows/indirection.h"

#include <algorithm>
#include <map>
#include <utility>

#include "cpu/tasks.h"

namespace dragon {

std::vector<Offset> EvenOffsets(int64_t count, int64_t stride) {
  std::vector<Offset> offsets(count);
  for (int64_t i = 0; i < count; ++i) offsets[i] = {i * stride, i};
  return offsets;
}

IndirectionBuffer::Axis::Axis(Direction direction, const WindowAxis& window, int64_t pixel_size)
    : kernel(window.kernel) {
  const bool forward = direction == kForward;
  const int64_t length = forward ? window.image : window.grid;
  source_size = length * pixel_size;
  // The first tap and the number of taps settle the others.
  std::map<std::pair<int64_t, int64_t>, int64_t> phase_of;
  std::vector<Offset> taps;
  for (int64_t i = 0; i < (forward ? window.grid : window.image); ++i) {
    taps.clear();
    for (int64_t tap = 0; tap < kernel; ++tap) {
      const int64_t reach = tap * window.dilation - window.before;
      if (!forward && (i - reach) % window.stride != 0) continue;
      const int64_t at = forward ? i * window.stride + reach : (i - reach) / window.stride;
      if (at >= 0 && at < length) taps.push_back({at * pixel_size, tap});
    }
    const Offset first = taps.empty() ? Offset{0, -1} : taps.front();
    const auto [entry, is_new] = phase_of.try_emplace({first.index, taps.size()}, phases.size());
    if (is_new) {
      for (Offset& tap : taps) tap.source -= first.source;
      phases.push_back({{}, taps});
    }
    places.push_back({first.source, entry->second});
    phases[entry->second].places.push_back({first.source, i});
  }
}

IndirectionBuffer::IndirectionBuffer(Direction direction, const Geometry& geometry, int64_t pixel_size)
    : batch_(geometry.Batch()) {
  for (int i = 2; i >= 0; --i) {
    axes_.emplace(axes_.begin(), direction, geometry.axes[i], pixel_size);
    pixel_size = axes_.front().source_size;
  }
}

int64_t IndirectionBuffer::LinesFor(int64_t places) const {
  return EvenShare(std::max<int64_t>(Lines(), 1), std::max<int64_t>(places / LineLength(), 1));
}

void IndirectionBuffer::ForEachPhase(int64_t begin, int64_t end,
                                     const std::function<void(Offsets, Offsets)>& visit) const {
  const Axis &depth = axes_[0], &rows = axes_[1], &columns = axes_[2];
  const int64_t height = rows.places.size(), planes = depth.places.size();
  std::map<std::pair<int64_t, int64_t>, std::vector<Offset>> lines_by_phase;
  for (int64_t line = begin; line < end; ++line) {
    const Axis::Place z = depth.places[line / height % planes], y = rows.places[line % height];
    lines_by_phase[{z.phase, y.phase}].push_back(
        {line / height / planes * depth.source_size + z.source + y.source, line * LineLength()});
  }

  std::vector<Offset> places((end - begin) * LineLength()), taps;
  for (const auto& [phase, lines] : lines_by_phase) {
    for (const Axis::Phase& across : columns.phases) {
      Offset* next = places.data();
      for (const Offset line : lines) {
        for (const Offset x : across.places) *next++ = {line.source + x.source, line.index + x.index};
      }
      taps.clear();
      for (const Offset z : depth.phases[phase.first].taps) {
        for (const Offset y : rows.phases[phase.second].taps) {
          const int64_t index = (z.index * rows.kernel + y.index) * columns.kernel;
          for (const Offset x : across.taps)
            taps.push_back({z.source + y.source + x.source, index + x.index});
        }
      }
      visit({places.data(), next - places.data()}, taps);
    }
  }
}

}  // namespace dragon
