import type { Dim } from '../../graph/model.js';
import { isStatic } from '../../graph/shapes/dims.js';
import { elementCount } from '../../graph/tensor/tensor.js';

/** The element count up to each axis. Axes of size 1 add nothing to it. */
function boundaries(dims: readonly number[]): Set<number> {
  return new Set([1, ...dims.map((_, axis) => elementCount(dims.slice(0, axis + 1)))]);
}

/** Whether one shape is the other with neighbouring axes merged, or axes of size 1 added. */
function regroups(a: readonly number[], b: readonly number[]): boolean {
  const [coarse, fine] = [boundaries(a), boundaries(b)].sort((x, y) => x.size - y.size);
  return elementCount(a) === elementCount(b) && [...coarse].every((count) => fine.has(count));
}

function completed(stored: readonly number[], wanted: readonly Dim[]): readonly Dim[] {
  const fixed = wanted.filter((size) => typeof size === 'number');
  if (fixed.length === wanted.length - 1) {
    const rest = elementCount(stored) / elementCount(fixed);
    return Number.isInteger(rest) ? wanted.map((size) => (typeof size === 'number' ? size : rest)) : wanted;
  }
  return wanted.map((size, axis) =>
    typeof size === 'number' ? size : (stored.at(axis - wanted.length) ?? null),
  );
}

/**
 * The shape in which an operator reads a stored weight, or undefined when it cannot be that weight.
 * Dragon checks only the element count; we also refuse shapes that would scramble the axes.
 */
export function fitWeightShape(
  stored: readonly number[],
  wanted: readonly Dim[],
): readonly number[] | undefined {
  const dims = completed(stored, wanted);
  return isStatic(dims) && regroups(stored, dims) ? dims : undefined;
}
