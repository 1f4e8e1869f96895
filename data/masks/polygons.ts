// Fills polygons by COCO's rule, to the pixel: an outline is traced on a finer grid, and each time that it crosses the
// middle of a column, the mask turns on or off there.
import type { Segmentation } from '../dataset.js';
import type { Size } from '../pictures/picture.js';
import { maskOf, uncompressed, type Mask, type Span } from './run-lengths.js';

type Point = readonly [x: number, y: number];

const FINENESS = 5;
/** Bounds the walk to a vertex that lies absurdly far outside. */
const FARTHEST = 1e5;

/** Visits every step of a line on the fine grid. Both directions give the same points. */
function trace(from: Point, to: Point, visit: (x: number, y: number) => void): void {
  const long = Math.abs(to[0] - from[0]) >= Math.abs(to[1] - from[1]) ? 0 : 1;
  const [low, high] = from[long] > to[long] ? [to, from] : [from, to];
  const steps = high[long] - low[long];
  const slope = steps && (high[1 - long] - low[1 - long]) / steps;
  for (let step = 0; step <= steps; step++) {
    const along = low === from ? step : steps - step;
    const across = Math.trunc(low[1 - long] + slope * along + 0.5);
    if (long === 0) visit(low[0] + along, across);
    else visit(across, low[1] + along);
  }
}

function spansInside(polygon: readonly number[], { width, height }: Size): Span[] {
  const fine = polygon.map((value) =>
    Math.trunc(FINENESS * Math.min(Math.max(value, -FARTHEST), FARTHEST) + 0.5),
  );
  const vertices = Array.from({ length: fine.length >> 1 }, (_, i): Point => [fine[2 * i], fine[2 * i + 1]]);
  const inPixels = (value: number): number => (value + 0.5) / FINENESS - 0.5;
  const turns: number[] = [];
  let last: Point | undefined;
  vertices.forEach((vertex, i) =>
    trace(vertex, vertices[(i + 1) % vertices.length], (x, y) => {
      const column = last && x !== last[0] ? inPixels(x < last[0] ? x : x - 1) : -1;
      if (Number.isInteger(column) && column >= 0 && column < width)
        turns.push(
          column * height + Math.ceil(Math.min(Math.max(inPixels(Math.min(y, last![1])), 0), height)),
        );
      last = [x, y];
    }),
  );
  turns.sort((a, b) => a - b);
  return turns.flatMap((start, i): Span[] => (i % 2 ? [] : [[start, turns[i + 1] ?? width * height]]));
}

/** The pixels of an object in a picture of `size`. Several polygons are joined. */
export function rasterize(segmentation: Segmentation, size: Size): Mask {
  if ('counts' in segmentation) return uncompressed(segmentation);
  const spans = segmentation.flatMap((polygon) => spansInside(polygon, size));
  return maskOf(
    spans.sort((a, b) => a[0] - b[0]),
    size,
  );
}
