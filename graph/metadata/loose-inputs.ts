// A loose input, such as a loss's labels, takes any shape with the right number of elements. ONNX's checker wants
// a rank all the same. So the file declares the usual one, with marked sizes, and our sessions reshape what is fed.
import type { Dim } from '../model.js';
import { range } from '../shapes/dims.js';
import { elementCount } from '../tensor/tensor.js';

const MARK = /_loose_\d+$/;

export function looseDims(name: string, rank: number): Dim[] {
  return range(0, Math.max(rank, 1)).map((axis) => `${name}_loose_${axis}`);
}

export function isLoose(dims: readonly Dim[] | undefined): dims is readonly string[] {
  return !!dims?.length && dims.every((dim) => typeof dim === 'string' && MARK.test(dim));
}

/** The shape in which to feed a tensor of shape `given` to an input that declares `dims`. */
export function shapeToFeed(dims: readonly Dim[] | undefined, given: readonly number[]): readonly number[] {
  if (!isLoose(dims) || dims.length === given.length) return given;
  return dims.map((_, axis) => (axis === 0 ? elementCount(given) : 1));
}
