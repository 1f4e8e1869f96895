import { END, type GraphBuilder } from '../../graph/builder.js';
import { quote } from '../../graph/errors.js';
import type { Dim, Value } from '../../graph/model.js';
import { isStatic, range, sameDims } from '../../graph/shapes/dims.js';
import { NoGradient } from './rule.js';

export function dimsOf({ name, dims }: Value): readonly Dim[] {
  if (dims) return dims;
  throw new NoGradient(
    `the rank of ${quote(name)} is not known. Give the model's inputs shapes, with names for open sizes`,
  );
}

export function rankOf(x: Value): number {
  return dimsOf(x).length;
}

export function axisOf(x: Value, axis: number): number {
  return axis < 0 ? axis + rankOf(x) : axis;
}

/** The elements of an integer list that a rule cannot do without. */
export function fixedInts(g: GraphBuilder, list: Value): readonly number[] {
  const contents = g.contentsOf(list);
  if (isStatic(contents)) return contents;
  throw new NoGradient(`${quote(list.name)} must be a constant`);
}

export function zerosLike(g: GraphBuilder, x: Value): Value {
  return g.filled(g.shape(x), 0, x.type);
}

/** 1 where the condition holds and 0 elsewhere, in the type of `like`. */
export function indicator(g: GraphBuilder, condition: Value, like: Value): Value {
  return g.cast(condition, like.type);
}

/** `dy` where the condition holds and 0 elsewhere. A product with a mask would turn an infinite `dy` into NaN. */
export function selected(g: GraphBuilder, condition: Value, dy: Value): Value {
  return g.where(condition, dy, 0);
}

export function reversed(g: GraphBuilder, x: Value, axis: number): Value {
  return g.slice(x, [-1], [-END], [axis], [-1]);
}

/** float16 is too coarse for statistics and long sums. */
export function widened(g: GraphBuilder, x: Value): Value {
  return x.type === 'float16' ? g.cast(x, 'float32') : x;
}

export function reshapeLike(g: GraphBuilder, value: Value, like: Value): Value {
  return sameDims(value.dims, like.dims) ? value : g.reshape(value, g.shape(like));
}

export function expandLike(g: GraphBuilder, value: Value, like: Value): Value {
  return sameDims(value.dims, like.dims) ? value : g.expand(value, g.shape(like));
}

/** Views a list as `[size, 1, ...]`, to broadcast along one axis of a tensor of the given rank. */
export function alongAxis(g: GraphBuilder, list: Value, axis: number, rank: number): Value {
  return axis === rank - 1 ? list : g.unsqueeze(list, range(1, rank - axis));
}

/** Undoes broadcasting when only the run can tell which axes were stretched. */
function sumToRunTimeShape(g: GraphBuilder, dy: Value, x: Value): Value {
  const missing = g.sub(g.shape(g.shape(dy)), g.shape(g.shape(x)));
  const aligned = g.ints([g.filled(missing, 1, 'int64'), g.shape(x)]);
  const stretched = g.not(g.equal(aligned, g.shape(dy)));
  const axes = g.op('Compress', [g.iota(g.size(aligned)), stretched], { axis: 0 });
  return g.reshape(g.sum(dy, axes, true), g.shape(x));
}

/** Undoes broadcasting: sums `dy` down to the shape of `x`. */
export function sumTo(g: GraphBuilder, dy: Value, x: Value): Value {
  if (x.dims?.length === 0) return dy.dims?.length === 0 ? dy : g.sum(dy);
  if (!x.dims || !dy.dims) return sumToRunTimeShape(g, dy, x);
  const { dims } = dy;
  const added = dims.length - x.dims.length;
  const aligned = [...new Array<Dim>(added).fill(1), ...x.dims];
  const differing = range(0, dims.length).filter((axis) => aligned[axis] !== dims[axis]);
  // An open size that meets another size may turn out to be 1.
  if (differing.some((axis) => typeof aligned[axis] !== 'number')) return sumToRunTimeShape(g, dy, x);
  const axes = range(0, dims.length).filter(
    (axis) => axis < added || (aligned[axis] === 1 && dims[axis] !== 1),
  );
  if (axes.length === added) return g.sum(dy, axes);
  return reshapeLike(g, g.sum(dy, axes, true), x);
}

/** `x` with 1 in place of 0, to divide by where the dividend is 0 as well. */
export function nonZero(g: GraphBuilder, x: Value): Value {
  return g.add(x, indicator(g, g.equal(x, 0), x));
}

export function signOf(g: GraphBuilder, x: Value): Value {
  return g.sub(indicator(g, g.greater(x, 0), x), indicator(g, g.less(x, 0), x));
}

/** Where the inner size is 0, onnxruntime's MatMul clears only the first matrix of a batch. */
export function batchedProduct(g: GraphBuilder, left: Value, right: Value): Value {
  const product = g.op('MatMul', [left, right]);
  const inner = left.dims?.at(-1);
  if (typeof inner === 'number' && inner > 0) return product;
  return g.where(g.greater(g.dim(left, -1), 0), product, 0);
}
