import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { range } from '../../../graph/shapes/dims.js';
import type { DataType } from '../../../graph/tensor/data-type.js';
import { alongAxis, batchedProduct, indicator, rankOf, selected, widened } from '../shaping.js';

/** Up to this size a one-hot product beats ScatterElements, and on a GPU it also sums in a fixed order. */
const LONGEST_ONE_HOT_AXIS = 512;

/** 0, 1, ... as floats, which GPU providers compare where they would hand int64 back to the CPU. */
export function positions(g: GraphBuilder, size: Value): Value {
  return g.cast(g.iota(size), 'float32');
}

/** Indices as float positions, with negative ones counted from the end. */
export function positionsOf(g: GraphBuilder, indices: Value, size: Value): Value {
  const signed = g.cast(indices, 'float32');
  return g.add(signed, g.mul(g.cast(g.less(signed, 0), 'float32'), g.cast(size, 'float32')));
}

/** `[indices, size]`, with a 1 at each index. */
export function oneHot(g: GraphBuilder, indices: Value, size: Value, type: DataType): Value {
  return g.cast(g.equal(g.unsqueeze(positionsOf(g, indices, size), [1]), positions(g, size)), type);
}

/** Multiplies every line of `dy` along `axis`, of length m, by an `[m, n]` matrix. */
export function multiplyAlong(g: GraphBuilder, dy: Value, matrix: Value, axis: number): Value {
  const last = rankOf(dy) - 1;
  const shape = [g.shape(dy, 0, axis), g.dim(matrix, 1), g.shape(dy, axis + 1)];
  if (axis === last) return g.reshape(g.op('Gemm', [g.op('Flatten', [dy], { axis }), matrix]), shape);
  const count = (start: number, end?: number): Value => g.reduce('ReduceProd', g.shape(dy, start, end));
  if (axis === 0) return g.reshape(g.op('Gemm', [matrix, g.op('Flatten', [dy])], { transA: 1 }), shape);
  const blocks = g.reshape(dy, [g.dim(dy, 0), count(1, axis), g.dim(dy, axis), count(axis + 1)]);
  // onnxruntime's MatMul cannot broadcast over an empty batch.
  const left = g.expand(g.transpose(matrix, [1, 0]), [g.dim(dy, 0), 1, 1, 1]);
  return g.reshape(batchedProduct(g, left, blocks), shape);
}

/** Zeros of the given shape, plus each update at its index along `axis`. */
export function scatterAdd(
  g: GraphBuilder,
  shape: Value,
  indices: Value,
  updates: Value,
  axis: number,
): Value {
  const wide = widened(g, updates);
  const sums = g.op('ScatterElements', [g.filled(shape, 0, wide.type), indices, wide], {
    axis,
    reduction: 'add',
  });
  return g.cast(sums, updates.type);
}

/** The transpose of taking the list `indices` along an axis of length `size`. */
export function ungather(g: GraphBuilder, dy: Value, indices: Value, axis: number, size: Value): Value {
  const length = g.contentsOf(size)?.[0];
  if (typeof length === 'number' && length <= LONGEST_ONE_HOT_AXIS) {
    const picks = oneHot(g, indices, size, dy.type);
    // Times the zeros of the matrix, one infinite element would spoil its whole line.
    const finite = g.less(g.abs(dy), Infinity);
    const spoiled = multiplyAlong(g, indicator(g, g.not(finite), dy), picks, axis);
    return g.where(g.greater(spoiled, 0), NaN, multiplyAlong(g, selected(g, finite, dy), picks, axis));
  }
  const shape = g.ints([g.shape(dy, 0, axis), size, g.shape(dy, axis + 1)]);
  const everywhere = g.expand(alongAxis(g, indices, axis, rankOf(dy)), g.shape(dy));
  return scatterAdd(g, shape, everywhere, dy, axis);
}

/** The transpose of cutting a run out of an axis of length `size`, `before` elements from its start. */
export function placed(g: GraphBuilder, dy: Value, axis: number, before: Value, size: Value): Value {
  const after = g.sub(g.sub(size, before), g.dim(dy, axis));
  const pads = [before, after].flatMap((amount) =>
    range(0, rankOf(dy)).map((i) => (i === axis ? amount : 0)),
  );
  const list = g.ints(pads);
  return g.contentsOf(list)?.every((amount) => amount === 0) ? dy : g.op('Pad', [dy, list]);
}

/** The transpose of taking every `step`th element along an axis of length `size`, from `before` on. */
export function interleaved(
  g: GraphBuilder,
  dy: Value,
  axis: number,
  step: number,
  before: Value,
  size: Value,
): Value {
  if (step === 1) return placed(g, dy, axis, before, size);
  const gaps = placed(g, g.unsqueeze(dy, [axis + 1]), axis + 1, g.ints([0]), g.ints([step]));
  const run = g.reshape(gaps, [g.shape(dy, 0, axis), g.mul(g.dim(dy, axis), step), g.shape(dy, axis + 1)]);
  return placed(g, g.slice(run, [0], g.ints(g.sub(size, before)), [axis]), axis, before, size);
}
