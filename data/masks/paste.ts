import type { Box } from '../dataset.js';
import type { Size } from '../pictures/picture.js';
import { maskOf, type Mask, type Span } from './run-lengths.js';

const THRESHOLD = 0.5;

/**
 * Stretches a square of probabilities over `box`, bilinearly and with zeros around it, and keeps the pixels from a half.
 * Down a column the probability is straight between two cells, so its crossings are solved for, and no pixel is visited.
 */
export function pasteMask(square: Float32Array, [x1, y1, x2, y2]: Box, size: Size): Mask {
  const side = Math.sqrt(square.length);
  const [cellWidth, cellHeight] = [(x2 - x1) / side, (y2 - y1) / side];
  const cell = (row: number, column: number): number =>
    row < side && column >= 0 && column < side ? square[row * side + column] : 0;
  const within = (y: number): number => Math.min(Math.max(y, 0), size.height);
  const spans: Span[] = [];
  for (let x = Math.max(Math.floor(x1), 0); x < Math.min(x2, size.width); x++) {
    const across = (x + 0.5 - x1) / cellWidth - 0.5;
    const left = Math.floor(across);
    for (let row = 0, above = 0, top = 0; row <= side; row++) {
      const value = cell(row, left) + (cell(row, left + 1) - cell(row, left)) * (across - left);
      if (value >= THRESHOLD !== above >= THRESHOLD) {
        const y = y1 + (row - 0.5 + (THRESHOLD - above) / (value - above)) * cellHeight - 0.5;
        if (value >= THRESHOLD) top = within(Math.ceil(y));
        else spans.push([x * size.height + top, x * size.height + within(Math.floor(y) + 1)]);
      }
      above = value;
    }
  }
  return maskOf(spans, size);
}
