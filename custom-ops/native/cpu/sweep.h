// Lays a convolution out as a matrix product, without unfolding the image.
//
// The result is cut into pieces: a few whole images, or a band of one. What a piece reads is copied into a
// buffer with its padding. There, the element that a tap meets at a place lies at `place.source +
// tap.source`, whatever the strides and dilations are. So two short tables stand for the unfolded matrix, and
// they are the same for every piece.
#pragma once

#include <cstdint>
#include <vector>

#include "cpu/window.h"

namespace dragon {

// An offset in the padded buffer, and the number of the place or tap that it belongs to.
struct Link {
  int64_t source, index;
};

// Places that meet the same taps. Both lists are sorted by index. A place's index counts through the piece's
// images, rows and columns, and a tap's through the channels and the kernel.
struct Phase {
  std::vector<Link> places, taps;
};

struct Piece {
  int64_t first_image, images;
  // Within each of those planes of the result.
  int64_t first_place, places;
  // The source's row at the top of the buffer. It is negative in the padding.
  int64_t top;
};

class Sweep {
 public:
  // Forward, the source is the image and the result is the grid of windows. Backward, they change places, and
  // each remainder of the strides is a phase.
  enum Direction { kForward, kBackward };

  // The tables cover `channels` channels of the source. The planes of the result may not be empty.
  Sweep(Direction direction, const Window& window, const Dims& source, const Dims& result, int64_t channels);

  int64_t Pieces() const;
  Piece PieceAt(int64_t index) const;
  int64_t PlacesPerPiece() const { return piece_images_ * piece_rows_ * result[3]; }

  const Dims source, result;
  std::vector<Phase> phases;
  // The buffer is [channels, images, height, width], with `channel_stride` between channels. `left` is the
  // source's column at its left edge.
  int64_t height, width, left, channel_stride;

 private:
  void ChoosePieces(int64_t places, int64_t least_rows, int64_t row_multiple);

  int64_t piece_images_, piece_rows_, first_top_, top_step_;
};

}  // namespace dragon
