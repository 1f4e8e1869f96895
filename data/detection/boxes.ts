import type { Box } from '../dataset.js';

/** An object that a model found. `label` is a place among the model's classes. */
export interface Detection {
  label: number;
  score: number;
  box: Box;
}

export function areaOf([x1, y1, x2, y2]: Box): number {
  return (x2 - x1) * (y2 - y1);
}

/** The box around points, given as `x, y, x, y, ...`. */
export function boundsOf(points: readonly number[]): Box {
  const box: [number, number, number, number] = [Infinity, Infinity, -Infinity, -Infinity];
  points.forEach((value, i) => {
    box[i % 2] = Math.min(box[i % 2], value);
    box[2 + (i % 2)] = Math.max(box[2 + (i % 2)], value);
  });
  return box;
}

export function intersection(a: Box, b: Box): number {
  const width = Math.min(a[2], b[2]) - Math.max(a[0], b[0]);
  const height = Math.min(a[3], b[3]) - Math.max(a[1], b[1]);
  return width > 0 && height > 0 ? width * height : 0;
}

export function iou(a: Box, b: Box): number {
  const shared = intersection(a, b);
  return shared && shared / (areaOf(a) + areaOf(b) - shared);
}

/** NMS, by default within each class: the best `most` that overlap no better one by more than `threshold`, best first. */
export function suppressOverlaps<T extends Detection>(
  candidates: readonly T[],
  threshold: number,
  most: number,
  acrossClasses: boolean = false,
): T[] {
  const kept: T[] = [];
  for (const candidate of candidates.toSorted((a, b) => b.score - a.score)) {
    if (kept.length === most) break;
    if (
      kept.every(
        ({ label, box }) =>
          (label !== candidate.label && !acrossClasses) || iou(box, candidate.box) <= threshold,
      )
    )
      kept.push(candidate);
  }
  return kept;
}
