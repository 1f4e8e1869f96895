// Choosing among candidates, for all images at once.
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { shortSides } from './boxes.js';

/** The scores and indices of at most `count` of the last axis, best first. */
export function best(g: GraphBuilder, scores: Value, count: number): Value[] {
  return g.ops('TopK', [scores, g.min(g.dim(scores, -1), count)], {}, { outputs: 2 });
}

/** `x[n, indices[n, k], ...]`. */
export function pick(g: GraphBuilder, x: Value, indices: Value): Value {
  if (x.dims?.length === 2) return g.op('GatherElements', [x, indices], { axis: 1 });
  const rows = g.expand(g.unsqueeze(indices, [2]), [1, 1, g.dim(x, 2)]);
  return g.op('GatherElements', [x, rows], { axis: 1 });
}

/** Where a list of booleans is true. */
export function indicesWhere(g: GraphBuilder, mask: Value): Value {
  return g.squeeze(g.op('NonZero', [mask]), [0]);
}

/** The rows of a matrix that `mask` marks. */
export function rowsWhere(g: GraphBuilder, rows: Value, mask: Value): Value {
  return g.gather(rows, indicesWhere(g, mask));
}

/** RoIs `[N, K, 5]`: image and box. Those that `kept` does not mark have the image -1. */
export function roisOf(g: GraphBuilder, boxes: Value, kept: Value): Value {
  const images = g.where(kept, g.unsqueeze(g.cast(g.iota(g.dim(boxes, 0)), 'float32'), [1]), -1);
  return g.concat([g.unsqueeze(images, [2]), boxes], 2);
}

/** One row `[image, ...fields]` for each of `[N, K]` candidates. Fields are `[N, K]` or `[N, K, width]`. */
export function candidateRows(g: GraphBuilder, fields: readonly Value[]): Value {
  const wide = fields.map((field) => (field.dims?.length === 2 ? g.unsqueeze(field, [2]) : field));
  const images = g.expand(g.unsqueeze(g.iota(g.dim(wide[0], 0)), [1, 2]), [1, g.dim(wide[0], 1), 1]);
  const rows = g.concat(
    [images, ...wide].map((field) => g.cast(field, 'float32')),
    2,
  );
  return g.op('Flatten', [rows], { axis: 2 });
}

export interface Suppression {
  /** A box goes if its IoU with a kept one is above this. */
  threshold: number;
  /** The most to keep for each image and class; all by default. */
  limit?: number;
  /** Only scores above it take part. */
  scoreThreshold?: number;
}

/** Greedy NMS of `[N, K, 4]` boxes under `[N, classes, K]` scores: rows of image, class and index, in that order. */
export function suppress(g: GraphBuilder, boxes: Value, scores: Value, options: Suppression): Value {
  const { threshold, limit, scoreThreshold } = options;
  const most = limit === undefined ? g.dim(boxes, 1) : g.min(g.dim(boxes, 1), limit);
  const floor = scoreThreshold === undefined ? undefined : g.vector([scoreThreshold]);
  return g.op('NonMaxSuppression', [boxes, scores, most, g.vector([threshold]), floor]);
}

/** NMS that visits the `eligible` of `[N, K, 4]` boxes as they come. Gives a mask `[N, K]` of those that stay. */
export function survivors(
  g: GraphBuilder,
  boxes: Value,
  eligible: Value | undefined,
  options: Omit<Suppression, 'scoreThreshold'>,
): Value {
  const [shape, count] = [g.shape(boxes, 0, 2), g.dim(boxes, 1)];
  const rank = g.expand(g.cast(g.sub(count, g.iota(count)), 'float32'), shape);
  const scores = g.unsqueeze(eligible ? g.where(eligible, rank, 0) : rank, [1]);
  const places = g.gather(suppress(g, boxes, scores, { ...options, scoreThreshold: 0 }), g.ints([0, 2]), 1);
  return g.greater(g.op('ScatterND', [g.filled(shape, 0), places, g.filled(g.dim(places, 0), 1)]), 0);
}

/** The float32 just below a positive one. */
export function justBelow(value: number): number {
  const bits = new Int32Array(Float32Array.of(value).buffer);
  bits[0] -= 1;
  return new Float32Array(bits.buffer)[0];
}

/** As `survivors`, by SeetaDet's rule: `intersection >= threshold * union`, so empty boxes suppress each other. */
export function inclusiveSurvivors(g: GraphBuilder, boxes: Value, threshold: number): Value {
  if (Math.fround(threshold) === 0) return survivors(g, boxes, undefined, { threshold, limit: 1 });
  const isEmpty = g.lessOrEqual(shortSides(g, boxes), 0);
  const emptySoFar = g.op('CumSum', [g.cast(isEmpty, 'int32'), g.scalar(1, 'int64')]);
  const eligible = g.not(g.and(isEmpty, g.greater(emptySoFar, 1)));
  return survivors(g, boxes, eligible, { threshold: justBelow(threshold) });
}
