import type { GraphBuilder } from '../../../graph/builder.js';
import type { Dim, Value } from '../../../graph/model.js';
import { isStatic, range } from '../../../graph/shapes/dims.js';
import { isFloat } from '../../../graph/tensor/data-type.js';
import { elementCount } from '../../../graph/tensor/tensor.js';
import { flag, float, int } from '../arguments.js';
import { readOperands } from '../math/broadcast.js';
import { lowering, type Lowerings } from '../lowering.js';
import type { LoweringContext } from '../context.js';

/** `x` with the axes before `axis` as rows and the rest as columns. */
function asMatrix(g: GraphBuilder, x: Value, axis: number): Value {
  return x.dims?.length === 2 && (axis === 1 || axis === -1) ? x : g.op('Flatten', [x], { axis });
}

/** The matrix `y` with its rows spread over the first `axis` axes of `x` again. */
function withRowsOf(g: GraphBuilder, y: Value, x: Value, axis: number): Value {
  const oneRowAxis = axis === 1 || x.dims?.slice(0, axis).length === 1;
  return oneRowAxis ? y : g.reshape(y, [g.shape(x, 0, axis), g.dim(y, 1)]);
}

function swapLastAxes(g: GraphBuilder, op: LoweringContext, x: Value): Value {
  const rank = op.rank(op.withLeastRank(x, 2));
  return g.transpose(x, [...range(0, rank - 2), rank - 1, rank - 2]);
}

/** onnxruntime miscomputes a transposed matrix times a vector when it fuses the two, so vectors go in as matrices. */
function matMul(g: GraphBuilder, a: Value, b: Value): Value {
  const [left, right] = [a, b].map(({ dims }) => dims?.length === 1);
  if (left === right) return g.op('MatMul', [a, b]);
  const product = g.op('MatMul', left ? [g.unsqueeze(a, [0]), b] : [a, g.unsqueeze(b, [1])]);
  return g.squeeze(product, [left ? -2 : -1]);
}

/** Two floating-point operands of one type. */
function factorsOf(g: GraphBuilder, op: LoweringContext): [Value, Value] {
  const [a, b] = readOperands(g, op, [0, 1]).map((factor) => op.withLeastRank(factor, 1));
  if (!isFloat(a.type)) op.fail(`its inputs must be floating-point, not ${a.type}`);
  return [a, b];
}

const transposes = { transA: flag(false), transB: flag(false) };

const fullyConnected = lowering({
  inputs: [2, 3],
  weights: [1, 2],
  args: { num_output: int(0, 0), axis: int(1), transW: flag(true) },
  expects: (_, stored) => [{ type: stored(1)?.type }],
  lower(g, op, { num_output, axis, transW }) {
    const x = op.float(0);
    const features = x.dims?.slice(op.axis(x, axis));
    const dims: Dim[] = [num_output || null, isStatic(features) ? elementCount(features) : null];
    const weight = op.weight(1, transW ? dims : dims.toReversed(), x.type);
    const bias = op.optionalWeight(2, [weight.dims![transW ? 0 : 1]], x.type);
    return withRowsOf(g, g.op('Gemm', [asMatrix(g, x, axis), weight, bias], { transB: transW }), x, axis);
  },
});

const gemm = lowering({
  inputs: [2, 3],
  // The 2022 release also reads `n`, which only sized a weight that was still to be filled.
  args: { ...transposes, alpha: float(1), beta: float(1), n: int(0) },
  expects: (_, stored) => [{ type: stored(1)?.type }],
  lower(g, op, { alpha, beta, transA, transB }) {
    const [a, b] = factorsOf(g, op);
    const c = op.has(2) ? g.cast(op.input(2, { type: a.type }), a.type) : undefined;
    const matrices = [a, b].map((factor) => asMatrix(g, factor, -1));
    const flat = (transA || a.dims?.length === 2) && (!transB || b.dims?.length === 2);
    const addsInPlace = c?.dims && (flat ? c.dims.length <= 2 : c.dims.length <= 1 && b.dims?.length === 2);
    const product = g.op('Gemm', [...matrices, addsInPlace ? c : undefined], { alpha, beta, transA, transB });
    const rows = transA ? g.dim(a, -1) : g.shape(a, 0, -1);
    const y = flat ? product : g.reshape(product, [rows, transB ? g.shape(b, 0, -1) : g.dim(b, -1)]);
    return !c || addsInPlace ? y : g.add(y, g.mul(c, beta));
  },
});

export const linearLowerings: Lowerings = {
  FullyConnected: fullyConnected,
  Gemm: gemm,
  MatMul: lowering({ inputs: [2, 2], lower: (g, op) => matMul(g, ...factorsOf(g, op)) }),
  Matmul: lowering({
    inputs: [2, 2],
    args: transposes,
    lower(g, op, { transA, transB }) {
      const [a, b] = factorsOf(g, op);
      if (a.dims?.length === 2 && b.dims?.length === 2) return g.op('Gemm', [a, b], { transA, transB });
      return g.op('MatMul', [transA ? swapLastAxes(g, op, a) : a, transB ? swapLastAxes(g, op, b) : b]);
    },
  }),
  Dot: lowering({
    inputs: [2, 2],
    args: transposes,
    lower(g, op, { transA, transB }) {
      const [a, b] = factorsOf(g, op);
      const left = transA && op.rank(a) > 1 ? swapLastAxes(g, op, asMatrix(g, a, -1)) : a;
      return matMul(g, left, transB && op.rank(b) > 1 ? swapLastAxes(g, op, b) : b);
    },
  }),
  GramMatrix: lowering({
    args: { axis: int(1) },
    lower(g, op, args) {
      const x = op.float(0);
      const axis = op.axis(x, args.axis);
      const shape = op.shape(x);
      const { sizes } = op;
      const rows = g.reshape(x, [
        sizes.product(shape.slice(0, axis)),
        shape[axis],
        sizes.product(shape.slice(axis + 1)),
      ]);
      return g.op('MatMul', [rows, swapLastAxes(g, op, rows)]);
    },
  }),
};
