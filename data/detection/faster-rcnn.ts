// What py-faster-rcnn's test script does after its net. There a box's corners are pixels, so a width is x2 - x1 + 1.
import type { Box } from '../dataset.js';
import type { Size } from '../pictures/picture.js';
import { suppressOverlaps, type Detection } from './boxes.js';

/** One region of the scaled picture. Scores and deltas begin with the background's. */
export interface Region {
  box: readonly number[];
  scores: readonly number[];
  /** Four for each class, or four for the background and four for all objects. */
  deltas: readonly number[];
}

function moved(box: readonly number[], deltas: readonly number[], { width, height }: Size): Box {
  const [[x1, x2], [y1, y2]] = [width, height].map((limit, axis) => {
    const length = box[axis + 2] - box[axis] + 1;
    const centre = box[axis] + length * (0.5 + deltas[axis]);
    const half = (length * Math.exp(deltas[axis + 2])) / 2;
    return [centre - half, centre + half].map((edge) => Math.min(Math.max(edge, 0), limit - 1));
  });
  return [x1, y1, x2, y2];
}

function grown(found: Detection, by: number): Detection {
  const [x1, y1, x2, y2] = found.box;
  return { ...found, box: [x1, y1, x2 + by, y2 + by] };
}

/** In the picture's own pixels, best first. */
export function regionDetections(
  regions: readonly Region[],
  picture: Size & { scale: number },
  {
    threshold,
    nms,
    top,
    acrossClasses,
  }: { threshold: number; nms: number; top: number; acrossClasses?: boolean },
): Detection[] {
  const candidates = regions.flatMap(({ box, scores, deltas }) =>
    scores.slice(1).flatMap((score, label) => {
      if (!(score >= threshold)) return [];
      const first = Math.min(4 * (label + 1), deltas.length - 4);
      const unscaled = box.map((value) => value / picture.scale);
      return grown({ label, score, box: moved(unscaled, deltas.slice(first, first + 4), picture) }, 1);
    }),
  );
  return suppressOverlaps(candidates, nms, top, acrossClasses)
    .map((found) => grown(found, -1))
    .filter(({ box }) => box[2] > box[0] && box[3] > box[1]);
}
