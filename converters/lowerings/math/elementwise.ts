import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { isFloat } from '../../../graph/tensor/data-type.js';
import { dataType, float, optional } from '../arguments.js';
import { lowering, type Lowering, type Lowerings } from '../lowering.js';

type Formula = (g: GraphBuilder, x: Value) => Value;

function onAny(formula: Formula): Lowering {
  return lowering({ keeps: 'shape', lower: (g, op) => formula(g, op.input(0)) });
}

function onFloats(formula: Formula): Lowering {
  return lowering({ keeps: 'shape', lower: (g, op) => formula(g, op.float(0)) });
}

/** Whole numbers are their own floor, ceiling and nearest. */
function rounding(formula: Formula): Lowering {
  return onAny((g, x) => (isFloat(x.type) ? formula(g, x) : x));
}

/** Halves go away from zero, where ONNX's Round takes the even neighbour. */
export function roundHalfAway(g: GraphBuilder, x: Value): Value {
  const size = g.abs(x);
  const whole = g.floor(size);
  return g.mul(g.sign(x), g.where(g.less(g.sub(size, whole), 0.5), whole, g.add(whole, 1)));
}

const isNaN: Formula = (g, x) => g.op('IsNaN', [x]);
const isInfinite: Formula = (g, x) => g.equal(g.abs(x), Infinity);
const stopGradient = onAny((g, x) => g.stopGradient(x));

const LARGEST_FLOAT32 = 3.4028234663852886e38;
const LARGEST_FLOAT16 = 65504;

/** The range of each type that cannot hold every float32. */
const LIMITS: Partial<Record<Value['type'], [number, number]>> = {
  float16: [-LARGEST_FLOAT16, LARGEST_FLOAT16],
  int8: [-128, 127],
  uint8: [0, 255],
  int32: [-(2 ** 31), 2 ** 31 - 1],
};

function saturated(g: GraphBuilder, value: number, { type }: Value): Value {
  const [least, most] = LIMITS[type] ?? [-Infinity, Infinity];
  return g.scalar(Math.min(Math.max(value, least), most), type);
}

export const elementwiseLowerings: Lowerings = {
  Identity: onAny((_, x) => x),
  Copy: onAny((_, x) => x),
  StopGradient: stopGradient,
  GradientStop: stopGradient,
  Abs: onAny((g, x) => g.abs(x)),
  Neg: onAny((g, x) => g.neg(x)),
  Sign: onAny((g, x) => g.sign(x)),
  Square: onAny((g, x) => g.mul(x, x)),
  Not: onAny((g, x) => g.not(g.cast(x, 'bool'))),
  BitwiseNot: lowering({
    keeps: 'shape',
    lower: (g, op) => g.op(op.integer(0).type === 'bool' ? 'Not' : 'BitwiseNot', [op.integer(0)]),
  }),
  Ceil: rounding((g, x) => g.ceil(x)),
  Floor: rounding((g, x) => g.floor(x)),
  Round: rounding(roundHalfAway),
  Exp: onFloats((g, x) => g.exp(x)),
  Log: onFloats((g, x) => g.log(x)),
  Sqrt: onFloats((g, x) => g.sqrt(x)),
  Rsqrt: onFloats((g, x) => g.reciprocal(g.sqrt(x))),
  Reciprocal: onFloats((g, x) => g.reciprocal(x)),
  Sin: onFloats((g, x) => g.op('Sin', [x])),
  Cos: onFloats((g, x) => g.op('Cos', [x])),
  IsNaN: onFloats(isNaN),
  IsInf: onFloats(isInfinite),
  IsFinite: onFloats((g, x) => g.not(g.or(isNaN(g, x), isInfinite(g, x)))),
  NaNToNum: lowering({
    args: { nan: float(0), pos_inf: float(LARGEST_FLOAT32), neg_inf: float(-LARGEST_FLOAT32) },
    keeps: 'shape',
    lower(g, op, { nan, pos_inf, neg_inf }) {
      const x = op.float(0);
      const bounded = g.where(g.greater(x, 0), saturated(g, pos_inf, x), saturated(g, neg_inf, x));
      return g.where(isNaN(g, x), nan, g.where(isInfinite(g, x), bounded, x));
    },
  }),
  Clip: lowering({
    args: { low: optional(float()), high: optional(float()) },
    keeps: 'shape',
    lower(g, op, { low, high }) {
      const x = op.input(0);
      const bounds = [low, high].map((bound) => (bound === undefined ? undefined : saturated(g, bound, x)));
      return g.op('Clip', [x, ...bounds]);
    },
  }),
  Cast: lowering({
    args: { dtype: dataType('float32') },
    keeps: 'shape',
    expects: () => [{ type: 'float32' }],
    lower: (g, op, { dtype }) => g.cast(op.input(0), dtype),
  }),
};
