import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { range } from '../../../graph/shapes/dims.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { rowsWhere } from './selection.js';

export interface Pyramid {
  minLevel: number;
  maxLevel: number;
  /** A region whose scale is 1 goes to this level. */
  canonicalLevel: number;
  /** The one row of a level that has no region. */
  placeholder: readonly number[];
}

/** Parts `[R, 5]` regions among the levels of a feature pyramid, by their `[R]` scales, keeping their order. */
export function distributeRois(g: GraphBuilder, rois: Value, scales: Value, pyramid: Pyramid): Value[] {
  const { minLevel, maxLevel, canonicalLevel } = pyramid;
  const placeholder = g.constant(tensorOf('float32', [1, 5], pyramid.placeholder));
  // Powers of two are exact where a logarithm is not, and a region of just the canonical size is common.
  const reaches = (level: number): Value => g.greaterOrEqual(scales, 2 ** (level - canonicalLevel));
  return range(minLevel, maxLevel + 1).map((level) => {
    const tests = [level > minLevel && reaches(level), level < maxLevel && g.not(reaches(level + 1))].filter(
      (test) => test !== false,
    );
    const own =
      tests.length === 0
        ? rois
        : rowsWhere(
            g,
            rois,
            tests.reduce((a, b) => g.and(a, b)),
          );
    return g.slice(g.concat([own, placeholder], 0), [0], g.max(g.dim(own, 0), 1), [0]);
  });
}
