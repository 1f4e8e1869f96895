import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { formatDims, range } from '../../../graph/shapes/dims.js';
import type { Dialect } from '../../network/operator.js';
import { choice, flag, float, floats } from '../arguments.js';
import { broadcast2019, readOperands } from './broadcast.js';
import { lowering, MANY, NO_FLOAT64, type Lowering, type Lowerings } from '../lowering.js';
import type { LoweringContext } from '../context.js';

type Formula = (g: GraphBuilder, a: Value, b: Value) => Value;

const node =
  (opType: string): Formula =>
  (g, a, b) =>
    g.op(opType, [a, b]);

const pair = { inputs: [2, 2], keeps: 'rank' } as const;

function binary(formula: Formula): Lowering {
  return lowering({
    ...pair,
    lower: (g, op) => formula(g, ...(readOperands(g, op, [0, 1]) as [Value, Value])),
  });
}

function operands2019(g: GraphBuilder, op: LoweringContext, main: 0 | 1 = 0): [Value, Value] {
  return broadcast2019(g, op, readOperands(g, op, [0, 1]), main) as [Value, Value];
}

function binary2019(opType: string, main: 0 | 1): Lowering {
  return lowering({ ...pair, lower: (g, op) => g.op(opType, operands2019(g, op, main)) });
}

function inBothReleases(opType: string): Record<Dialect, Lowering> {
  return { 2019: binary2019(opType, 0), 2024: binary(node(opType)) };
}

function logical(opType: string): Lowering {
  return binary((g, a, b) => g.op(opType, [g.cast(a, 'bool'), g.cast(b, 'bool')]));
}

function bitwise(opType: string): Lowering {
  return lowering({
    ...pair,
    lower: (g, op) =>
      g.op(op.integer(0).type === 'bool' ? opType : `Bitwise${opType}`, readOperands(g, op, [0, 1])),
  });
}

const COMPARISONS = {
  EQ: node('Equal'),
  NE: (g, a, b) => g.not(g.equal(a, b)),
  LT: node('Less'),
  LE: node('LessOrEqual'),
  GT: node('Greater'),
  GE: node('GreaterOrEqual'),
} satisfies Record<string, Formula>;

function atan2(g: GraphBuilder, y: Value, x: Value): Value {
  const angle = g.where(g.equal(y, 0), 0, g.op('Atan', [g.div(y, x)]));
  const halfTurn = g.where(g.less(y, 0), -Math.PI, g.scalar(Math.PI, x.type));
  return g.where(g.less(x, 0), g.add(angle, halfTurn), angle);
}

/** onnxruntime has no Where for bool. */
export function select(g: GraphBuilder, mask: Value, a: Value, b: Value): Value {
  const condition = g.cast(mask, 'bool');
  return a.type === 'bool' ? g.or(g.and(condition, a), g.and(g.not(condition), b)) : g.where(condition, a, b);
}

function scaled(g: GraphBuilder, x: Value, factor: number): Value {
  return factor === 1 ? x : g.mul(x, factor);
}

/** Refuses operands whose shapes are certain to differ. */
function checkSameShape(op: LoweringContext, [first, ...others]: readonly Value[]): void {
  const differs = ({ dims }: Value): boolean =>
    !!dims &&
    !!first.dims &&
    (dims.length !== first.dims.length ||
      dims.some(
        (size, axis) => [size, first.dims![axis]].every(Number.isInteger) && size !== first.dims![axis],
      ));
  const odd = others.find(differs);
  if (odd)
    op.fail(`its inputs must have one shape, not ${formatDims(first.dims)} and ${formatDims(odd.dims)}`);
}

const eltwise = lowering({
  inputs: [1, MANY],
  keeps: 'rank',
  args: { operation: choice(['SUM', 'PROD', 'MAX'], 'SUM'), coef: floats([]) },
  lower(g, op, { operation, coef }) {
    const operands = readOperands(g, op, range(0, op.operator.inputs.length));
    if (coef.length > 0 && coef.length !== operands.length) {
      op.fail(`'coef' has ${coef.length} values for ${operands.length} inputs`);
    }
    checkSameShape(op, operands);
    const combine = { SUM: g.add, PROD: g.mul, MAX: g.max }[operation];
    return operands.map((operand, i) => scaled(g, operand, coef[i] ?? 1)).reduce((a, b) => combine(a, b));
  },
});

export const arithmeticLowerings: Lowerings = {
  Add: inBothReleases('Add'),
  Sub: inBothReleases('Sub'),
  Mul: inBothReleases('Mul'),
  Div: inBothReleases('Div'),
  Maximum: inBothReleases('Max'),
  Minimum: inBothReleases('Min'),
  RAdd: binary2019('Add', 1),
  RSub: binary2019('Sub', 1),
  RMul: binary2019('Mul', 1),
  RDiv: binary2019('Div', 1),
  Eltwise: eltwise,
  Equal: binary(COMPARISONS.EQ),
  NotEqual: binary(COMPARISONS.NE),
  Less: binary(COMPARISONS.LT),
  LessEqual: binary(COMPARISONS.LE),
  Greater: binary(COMPARISONS.GT),
  GreaterEqual: binary(COMPARISONS.GE),
  And: logical('And'),
  Or: logical('Or'),
  Xor: logical('Xor'),
  BitwiseAnd: bitwise('And'),
  BitwiseOr: bitwise('Or'),
  BitwiseXor: bitwise('Xor'),
  Atan2: lowering({ ...pair, viaFloat32: NO_FLOAT64, lower: (g, op) => atan2(g, op.float(0), op.float(1)) }),
  Compare: lowering({
    ...pair,
    args: { operation: choice(['EQ', 'NE', 'LT', 'LE', 'GT', 'GE']), to_uint8: flag(false) },
    lower: (g, op, { operation, to_uint8 }) =>
      g.cast(COMPARISONS[operation](g, ...operands2019(g, op)), to_uint8 ? 'uint8' : 'bool'),
  }),
  Pow: {
    2019: lowering({
      args: { power: float(1), shift: float(0), scale: float(1) },
      keeps: 'shape',
      lower(g, op, { power, shift, scale }) {
        const product = scaled(g, op.float(0), scale);
        const base = shift === 0 ? product : g.add(product, shift);
        return power === 1 ? base : g.pow(base, power);
      },
    }),
    2024: binary(node('Pow')),
  },
  Where: {
    2019: lowering({
      inputs: [3, 3],
      lower(g, op) {
        const [a, b] = operands2019(g, op);
        const mask = op.input(2, { type: 'bool' });
        const shaped = [a, b].find(({ dims }) => dims?.length !== 0);
        return select(g, shaped ? broadcast2019(g, op, [shaped, mask], 0)[1] : mask, a, b);
      },
    }),
    2024: lowering({
      inputs: [3, 3],
      lower(g, op) {
        const [a, b] = readOperands(g, op, [1, 2]);
        return select(g, op.input(0, { type: 'bool' }), a, b);
      },
    }),
  },
};
