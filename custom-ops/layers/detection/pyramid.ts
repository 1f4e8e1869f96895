import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { range } from '../../../graph/shapes/dims.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { columns, sizesOf } from './boxes.js';
import { rowsWhere } from './selection.js';

export interface Pyramid {
  minLevel: number;
  maxLevel: number;
  /** A region whose scale is 1 goes to this level. */
  canonicalLevel: number;
}

/** The root of the area of each of `[R, 5]` regions, in units of `side`. */
export function scalesOf(g: GraphBuilder, rois: Value, side: number): Value {
  const sizes = sizesOf(g, columns(g, rois, 1, 5));
  return g.add(g.div(g.sqrt(g.mul(g.gather(sizes, 0, 1), g.gather(sizes, 1, 1))), side), 1e-6);
}

/** For each of two or more levels, which regions it takes. */
export function membersOf(
  g: GraphBuilder,
  scales: Value,
  { minLevel, maxLevel, canonicalLevel }: Pyramid,
): Value[] {
  // Powers of two are exact where a logarithm is not, and a region of just the canonical size is common.
  const reaches = (level: number): Value => g.greaterOrEqual(scales, 2 ** (level - canonicalLevel));
  return range(minLevel, maxLevel + 1).map((level) =>
    [level > minLevel && reaches(level), level < maxLevel && g.not(reaches(level + 1))]
      .filter((test) => test !== false)
      .reduce((a, b) => g.and(a, b)),
  );
}

/** The rows of a matrix, or this one where it has none. */
export function orPlaceholder(g: GraphBuilder, rows: Value, placeholder: readonly number[]): Value {
  const spare = g.constant(tensorOf('float32', [1, placeholder.length], placeholder));
  return g.slice(g.concat([rows, spare], 0), [0], g.max(g.dim(rows, 0), 1), [0]);
}

/** Parts `[R, 5]` regions among the levels by their `[R]` scales, keeping their order. A level with none has `placeholder`. */
export function distributeRois(
  g: GraphBuilder,
  rois: Value,
  scales: Value,
  pyramid: Pyramid & { placeholder: readonly number[] },
): Value[] {
  const levels =
    pyramid.minLevel === pyramid.maxLevel
      ? [rois]
      : membersOf(g, scales, pyramid).map((own) => rowsWhere(g, rois, own));
  return levels.map((own) => orPlaceholder(g, own, pyramid.placeholder));
}
