import { alongAxis } from '../../../custom-ops/layers/blocks.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { formatDims } from '../../../graph/shapes/dims.js';
import { float, int, optional, type Arguments } from '../arguments.js';
import { lowering, type Lowering } from '../lowering.js';
import type { LoweringContext } from '../context.js';

/** With `num_axes` the second input is learnt, and spans that many axes. Without, it is a bottom. */
const operandArguments = { axis: int(1), num_axes: optional(int(undefined, -1)) };

function operandOf(
  op: LoweringContext,
  x: Value,
  { axis, num_axes }: Arguments<typeof operandArguments>,
): Value {
  if (num_axes !== undefined) {
    const axes = num_axes === 0 ? [] : op.axesFrom(x, axis, num_axes);
    return op.weight(
      1,
      axes.map((along) => op.dims(x)[along]),
      x.type,
    );
  }
  const operand = op.float(1);
  if (op.rank(operand) === 0) return operand;
  const under = op.dims(x).slice(op.axis(x, axis));
  const misfits = (size: unknown, i: number): boolean =>
    i >= under.length || (size !== 1 && size !== under[i] && [size, under[i]].every(Number.isInteger));
  if (operand.dims!.some(misfits)) {
    op.fail(
      `its second bottom ${formatDims(operand.dims)} does not match ${formatDims(x.dims)} from 'axis' ${axis} on`,
    );
  }
  return operand;
}

function linedUp(g: GraphBuilder, op: LoweringContext, x: Value, operand: Value, axis: number): Value {
  return op.rank(operand) === 0 ? operand : alongAxis(g, operand, op.axis(x, axis), op.rank(x));
}

export const elementwiseLowerings: Record<string, Lowering> = {
  Scale: lowering({
    inputs: [2, 3],
    args: operandArguments,
    lower(g, op, args) {
      const x = op.float(0);
      const factor = operandOf(op, x, args);
      const bias = op.optionalWeight(2, factor.dims!, x.type);
      const scaled = g.mul(x, linedUp(g, op, x, factor, args.axis));
      return bias ? g.add(scaled, linedUp(g, op, x, bias, args.axis)) : scaled;
    },
  }),
  Bias: lowering({
    inputs: [2, 2],
    args: operandArguments,
    lower(g, op, args) {
      const x = op.float(0);
      return g.add(x, linedUp(g, op, x, operandOf(op, x, args), args.axis));
    },
  }),
  BNLL: lowering({ keeps: 'shape', lower: (g, op) => g.softplus(op.float(0)) }),
  Threshold: lowering({
    args: { threshold: float(0) },
    keeps: 'shape',
    lower: (g, op, { threshold }) => g.cast(g.greater(op.float(0), threshold), op.float(0).type),
  }),
};
