import type { GraphBuilder } from '../../../graph/builder.js';
import { InputError } from '../../../graph/errors.js';
import type { Dim, Value } from '../../../graph/model.js';
import { formatDims, isStatic, sameDims } from '../../../graph/shapes/dims.js';
import { elementCount } from '../../../graph/tensor/tensor.js';
import { sumBlocks } from '../../definitions/losses/blocked-sum.js';
import type { Reduction } from '../../definitions/index.js';

export type ReductionName = keyof typeof Reduction;

const TERMS_PER_BLOCK = 2048;

/** Refuses `given` where it is certain not to hold one element for each of `wanted`. */
export function checkCount(what: string, given: Value, wanted: readonly Dim[] | undefined): void {
  if (isStatic(given.dims) && isStatic(wanted) && elementCount(given.dims) !== elementCount(wanted)) {
    throw new InputError(
      `The ${what} have shape ${formatDims(given.dims)}, but need as many elements as ${formatDims(wanted)}.`,
    );
  }
}

/** The shape of `x` with `axis` left out. */
export function positionsOf(x: Value, axis: number): readonly Dim[] | undefined {
  if (x.dims && (axis < -x.dims.length || axis >= x.dims.length)) {
    throw new InputError(`Axis ${axis} is out of range for shape ${formatDims(x.dims)}.`);
  }
  return x.dims?.toSpliced(axis, 1);
}

/** `given` in the type and shape of `x`. Dragon asks only that the element counts agree. */
export function shapedLike(g: GraphBuilder, what: string, given: Value, x: Value): Value {
  checkCount(what, given, x.dims);
  const typed = g.cast(given, x.type);
  return sameDims(given.dims, x.dims) ? typed : g.reshape(typed, g.shape(x));
}

/** Labels in a type that the kernels take. */
export function kernelLabels(g: GraphBuilder, labels: Value): Value {
  return labels.type === 'float32' || labels.type === 'int64' ? labels : g.cast(labels, 'int32');
}

/** One plain float32 sum of a few million like terms, as a dense loss has, is off by nearly 1%. */
function total(g: GraphBuilder, terms: Value): Value {
  if (isStatic(terms.dims) && elementCount(terms.dims) <= TERMS_PER_BLOCK) return g.sum(terms);
  return g.sum(sumBlocks(g, g.reshape(terms, [g.size(terms), 1]), TERMS_PER_BLOCK, 1));
}

/**
 * Reduces the loss terms of `x`. `counted` marks or weighs the terms that `valid` divides by; all by default.
 * A normalised loss ends in `sum / max(count, 1)`, where data-parallel training looks for the count.
 */
export function reduceTerms(
  g: GraphBuilder,
  x: Value,
  terms: Value,
  reduction: ReductionName,
  counted?: Value,
): Value {
  if (reduction === 'none') return terms;
  const sum = total(g, terms);
  if (reduction === 'sum') return sum;
  if (reduction === 'valid' && counted) return g.div(sum, g.max(g.sum(g.cast(counted, sum.type)), 1));
  const count = reduction === 'batch' ? g.reduce('ReduceProd', g.shape(x, 0, 1)) : g.size(terms);
  return g.div(sum, g.max(g.cast(count, sum.type), 1));
}
