import type { GraphBuilder } from '../../../graph/builder.js';
import type { Dim, Value } from '../../../graph/model.js';
import { formatDims, isStatic, range, sameDims, unknownDims } from '../../../graph/shapes/dims.js';
import { elementCount } from '../../../graph/tensor/tensor.js';
import type { LoweringContext } from '../context.js';

/** Reads operands that must share a type. A graph input takes its type and rank from the others. */
export function readOperands(g: GraphBuilder, op: LoweringContext, indices: readonly number[]): Value[] {
  const data = indices.map((index) => op.peek(index)).filter(({ stored }) => !stored);
  const rank = data.find(({ dims }) => dims)?.dims?.length;
  const guess = {
    type: data.find(({ type }) => type)?.type,
    dims: rank === undefined ? rank : unknownDims(rank),
  };
  const operands = indices.map((index) => op.input(index, guess));
  // Python scalars reach the weights in whatever type NumPy gave them.
  const { type } = operands.find((operand) => !g.constantOf(operand)) ?? operands[0];
  return operands.map((operand) => {
    if (operand.type === type || g.constantOf(operand)) return g.cast(operand, type);
    return op.fail(`its inputs mix ${type} and ${operand.type}`);
  });
}

function significant(dims: readonly Dim[]): Dim[] {
  return dims.filter((size) => size !== 1);
}

/** Whether the shapes differ only in how they arrange the same number of elements. */
function sameCount(a: readonly Dim[], b: readonly Dim[]): boolean {
  if (isStatic(a) && isStatic(b)) return elementCount(a) === elementCount(b);
  const [onesOfA, onesOfB] = [a, b].map((dims) => dims.map((size) => size === 1).join());
  return onesOfA !== onesOfB && significant(a).length === significant(b).length;
}

type Comparison = (a: Dim, b: Dim) => boolean;

const certainlyEqual: Comparison = (a, b) => a === b;
const possiblyEqual: Comparison = (a, b) =>
  a === b || (b !== 1 && (typeof a !== 'number' || typeof b !== 'number'));

/** Whether `small` is the first axes of `large`, followed by ones. */
function leads(large: readonly Dim[], small: readonly Dim[], equal: Comparison): boolean {
  const end = small.findLastIndex((size) => size !== 1) + 1;
  return small.slice(0, end).every((size, axis) => equal(large[axis], size));
}

/** The ends of `large` that `small` may line up with, the back first, as the 2019 release tries them. */
function fittingEnds(large: readonly Dim[], small: readonly Dim[]): ('back' | 'front')[] {
  const [certain, possible] = [certainlyEqual, possiblyEqual].map((equal) => [
    ...(leads(large.toReversed(), small.toReversed(), equal) ? (['back'] as const) : []),
    ...(leads(large, small, equal) ? (['front'] as const) : []),
  ]);
  return certain.length > 0 ? [certain[0]] : possible;
}

function isScalarLike({ dims }: Value): boolean {
  return !!dims && significant(dims).length === 0;
}

/** Shapes `other` so that ONNX's broadcasting against `main` does what the 2019 release did. */
function aligned(g: GraphBuilder, op: LoweringContext, main: Value, other: Value): Value {
  if (sameDims(main.dims, other.dims) || other.dims?.length === 0) return other;
  if (isScalarLike(other))
    return other.dims!.length <= (main.dims?.length ?? 0) ? other : g.reshape(other, []);
  if (main.dims && other.dims) {
    if (sameCount(main.dims, other.dims)) return g.reshape(other, g.shape(main));
    const missing = range(other.dims.length, main.dims.length);
    const ends = missing.length > 0 ? fittingEnds(main.dims, other.dims) : [];
    if (ends.length < 2) return ends[0] === 'front' ? g.unsqueeze(other, missing) : other;
  }
  op.around.warn(
    `shapes ${formatDims(main.dims)} and ${formatDims(other.dims)} are taken to line up at their last axes; ` +
      'describe the inputs, with one name for equal sizes, to have this checked',
  );
  return other;
}

function isSmaller(a: Value, b: Value): boolean {
  if (isScalarLike(a) || isScalarLike(b)) return !isScalarLike(b);
  return !!a.dims && !!b.dims && a.dims.length < b.dims.length && !sameCount(a.dims, b.dims);
}

/** Two operands as the 2019 release broadcasts them. Between equals, the result has the shape of `main`. */
export function broadcast2019(
  g: GraphBuilder,
  op: LoweringContext,
  operands: readonly Value[],
  main: 0 | 1,
): Value[] {
  const larger = isSmaller(operands[main], operands[1 - main]) ? 1 - main : main;
  return operands.map((operand, i) => (i === larger ? operand : aligned(g, op, operands[larger], operand)));
}
