// Chooses the regions that an R-CNN's head trains on. They depend on the weights, so this is part of the graph.
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Overlaps, Sampling } from '../../../graph/metadata/detector-training.js';
import type { Value } from '../../../graph/model.js';
import { centredBoxes, columns, encodeCentreSize, pairwiseOverlaps, sizesOf } from './boxes.js';
import { resampleSquares } from './pooling.js';
import { best, pick } from './selection.js';

/** The objects of each picture, filled up to one count. */
export interface Objects {
  /** `[N, G, 4]`. */
  boxes: Value;
  /** Float32 `[N, G]`: a class from 1, -1 for what must not count, or 0 for no object. */
  labels: Value;
  /** `[N, K]`: random numbers from 0 to 1, at least one for each candidate and object. */
  keys: Value;
}

/** Positives come first. A picture with too few candidates is filled up with rows whose label is -1. */
export interface Regions {
  /** `[N, R, 4]`. */
  boxes: Value;
  /** Float32 `[N, R]`: a class from 1, 0 for the background, or -1. */
  labels: Value;
  /** `[N, R]`: the object that each overlaps most. */
  owners: Value;
}

/** Samples among the `kept` of `[N, K, 4]` proposals and the objects themselves, by the highest keys. */
export function sampleRegions(
  g: GraphBuilder,
  proposals: { boxes: Value; kept: Value },
  objects: Objects,
  { positive, negative, count, positives }: Overlaps & Sampling,
): Regions {
  const boxes = g.concat([proposals.boxes, objects.boxes], 1);
  const isKept = g.greater(g.concat([g.cast(proposals.kept, 'float32'), objects.labels], 1), 0);
  const overlaps = pairwiseOverlaps(g, boxes, objects.boxes);
  const overlap = g.reduce('ReduceMax', overlaps, [2]);
  const owners = g.op('ArgMax', [overlaps], { axis: 2, keepdims: false });
  const classes = pick(g, objects.labels, owners);
  const keys = g.slice(objects.keys, [0], g.dim(boxes, 1), [1]);

  const isPositive = g.and(g.and(isKept, g.greaterOrEqual(overlap, positive)), g.greater(classes, 0));
  const positiveKeys = g.where(isPositive, keys, -1);
  const least = g.reduce('ReduceMin', best(g, positiveKeys, positives)[0], [1], true);
  const isChosen = g.and(isPositive, g.greaterOrEqual(positiveKeys, least));
  const isNegative = g.and(g.and(isKept, g.less(overlap, negative)), g.not(isPositive));

  const byKind = (chosen: Value, other: Value | number): Value =>
    g.where(isChosen, chosen, g.where(isNegative, other, -1));
  const [, order] = best(g, byKind(g.add(keys, 1), keys), count);
  return {
    boxes: g.stopGradient(pick(g, boxes, order)),
    labels: g.stopGradient(pick(g, byKind(classes, 0), order)),
    owners: pick(g, owners, order),
  };
}

/** The first `count` of each picture. */
export function firstRegions(g: GraphBuilder, { boxes, labels, owners }: Regions, count: number): Regions {
  const first = (field: Value): Value => g.slice(field, [0], [count], [1]);
  return { boxes: first(boxes), labels: first(labels), owners: first(owners) };
}

/** `[N, R, 4]`: the deltas that would decode each positive to its object, and zeros for the rest. */
export function deltaTargets(g: GraphBuilder, regions: Regions, objects: Objects): Value {
  const wanted = pick(g, objects.boxes, regions.owners);
  const deltas = encodeCentreSize(g, centredBoxes(g, regions.boxes), centredBoxes(g, wanted));
  return g.where(g.unsqueeze(g.greater(regions.labels, 0), [2]), deltas, 0);
}

/**
 * `[N * R, side, side]`: 1 where a cell of a positive lies in its object, and 0 where not. All else is -1.
 * @param masks `[N, G, M, M]`: each object within its own box; all zeros if it has no outline.
 */
export function maskTargets(
  g: GraphBuilder,
  regions: Regions,
  objects: Objects,
  masks: Value,
  side: number,
): Value {
  const rows = (x: Value): Value => g.op('Flatten', [x], { axis: 2 });
  const [own, wanted] = [regions.boxes, pick(g, objects.boxes, regions.owners)].map(rows);
  const firsts = g.unsqueeze(g.mul(g.iota(g.dim(masks, 0)), g.dim(masks, 1)), [1]);
  const squares = g.gather(
    g.reshape(g.cast(masks, 'float32'), [-1, ...(masks.dims!.slice(2) as number[])]),
    g.reshape(g.add(regions.owners, firsts), [-1]),
  );
  const middles = g.vector(Array.from({ length: side }, (_, cell) => (cell + 0.5) / side));
  const covered = resampleSquares(g, squares, (axis) => {
    const [start, length] = [own, sizesOf(g, own)].map((x) => columns(g, x, axis));
    const at = g.sub(g.add(start, g.mul(length, middles)), columns(g, wanted, axis));
    return g.div(at, g.max(columns(g, sizesOf(g, wanted), axis), 1e-6));
  });
  const hasOutline = g.greater(g.reduce('ReduceMax', squares, [1, 2], true), 0);
  const counts = g.and(hasOutline, g.greater(g.reshape(regions.labels, [-1, 1, 1]), 0));
  return g.where(counts, g.cast(g.greaterOrEqual(covered, 0.5), 'float32'), -1);
}
