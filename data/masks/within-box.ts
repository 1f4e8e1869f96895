import type { Box, Segmentation } from '../dataset.js';
import { rasterize } from './polygons.js';
import { forEachPixel, spansOf, uncompressed } from './run-lengths.js';

/** The part of an outline that lies in a box, stretched to a square of 0 and 1, row by row. */
export function withinBox(segmentation: Segmentation, box: Box, side: number): Uint8Array {
  const square = new Uint8Array(side * side);
  const cell = [0, 1].map((axis) => (box[axis + 2] - box[axis]) / side);
  if (!('counts' in segmentation)) {
    const moved = segmentation.map((polygon) =>
      polygon.map((value, i) => (value - box[i % 2]) / cell[i % 2]),
    );
    forEachPixel(rasterize(moved, { width: side, height: side }), (place) => (square[place] = 1));
    return square;
  }
  const [spans, [height, width]] = [spansOf(uncompressed(segmentation)), segmentation.size];
  const pixelAt = (axis: number, index: number, length: number): number =>
    Math.min(Math.floor(box[axis] + (index + 0.5) * cell[axis]), length - 1);
  for (let column = 0, first = 0; column < side; column++) {
    const top = pixelAt(0, column, width) * height;
    while (first < spans.length && spans[first][1] <= top) first++;
    for (let row = 0, span = first; row < side; row++) {
      const at = top + pixelAt(1, row, height);
      while (span < spans.length && spans[span][1] <= at) span++;
      square[row * side + column] = Number(span < spans.length && spans[span][0] <= at);
    }
  }
  return square;
}
