/** The operations of a formula. Floats have the type `V`, and a truth value is 1 or 0. Integers are 64 bits wide. */
import type { OPERATIONS } from '../../definitions/step/elementwise.js';
import type { DataType } from '../../../graph/tensor/data-type.js';
import { codecOf, type Kind } from './elements.js';
import type { Operation } from './formula.js';

export type Instruction = (typeof OPERATIONS)[number];

/** Abramowitz and Stegun's formula 7.1.26, which is within 1.5e-7. */
const ERF = /* wgsl */ `
  fn erf(x: V) -> V {
    let t = 1 / (1 + 0.3275911 * min(abs(x), V(10)));
    let tail = t * (0.254829592 + t * (-0.284496736 + t * (1.421413741 + t * (-1.453152027 + t * 1.061405429))));
    return select(sign(x) * (1 - tail * exp(-min(x * x, V(100)))), x, is_spoiled(x));
  }`;

/** WGSL's own forms are undefined at and below zero. */
const POWERS = /* wgsl */ `
  fn logarithm(x: V) -> V {
    return select(select(log(x), V(-infinity()), x == V()), V(nan()), (x < V()) | is_spoiled(x));
  }
  fn power(x: V, y: V) -> V {
    let size = select(pow(abs(x), y), select(V(infinity()), V(), y > V()), x == V());
    let below = select(select(size, -size, fract(y / 2) != V()), V(nan()), fract(y) != V());
    return select(select(select(size, below, x < V()), x + y, is_spoiled(x + y)), V(1), y == V());
  }
  // Near 1, WGSL's log has only an absolute bound.
  fn softplus(x: V) -> V {
    let small = exp(-abs(x));
    let series = small * (1 - small * (1. / 2 - small * (1. / 3 - small / 4)));
    return larger(x, V()) + select(log(1 + small), series, small < V(0.03));
  }`;

const INT64 = /* wgsl */ `
  fn is_negative(a: vec2u) -> bool { return a.y >= 0x80000000; }
  fn add64(a: vec2u, b: vec2u) -> vec2u { return a + b + vec2(0, u32(a.x + b.x < a.x)); }
  fn negate64(a: vec2u) -> vec2u { return add64(~a, vec2(1, 0)); }
  fn abs64(a: vec2u) -> vec2u { return select(a, negate64(a), is_negative(a)); }
  fn is_below(a: vec2u, b: vec2u) -> bool { return a.y < b.y || (a.y == b.y && a.x < b.x); }
  fn less64(a: vec2u, b: vec2u) -> bool { return is_below(a ^ vec2(0, 0x80000000), b ^ vec2(0, 0x80000000)); }
  fn multiply64(a: vec2u, b: vec2u) -> vec2u {
    let halves = vec4(a.x & 0xffff, a.x >> 16, b.x & 0xffff, b.x >> 16);
    let terms = halves.xxyy * halves.zwzw;
    let carry = ((terms.x >> 16) + (terms.y & 0xffff) + (terms.z & 0xffff)) >> 16;
    return vec2(a.x * b.x, terms.w + (terms.y >> 16) + (terms.z >> 16) + carry + a.x * b.y + a.y * b.x);
  }
  fn divide_sizes(a: vec2u, b: vec2u) -> vec2u {
    if (a.y == 0 && b.y == 0) { return vec2(a.x / b.x, 0); }
    var digits = a;
    var rest = vec2u();
    for (var bit = 0; bit < 64; bit++) {
      rest = (rest << vec2(1)) | (vec2(digits.y, rest.x) >> vec2(31));
      digits = (digits << vec2(1)) | vec2(0, digits.x >> 31);
      if (!is_below(rest, b)) {
        rest = add64(rest, negate64(b));
        digits.x |= 1;
      }
    }
    return digits;
  }
  fn divide64(a: vec2u, b: vec2u) -> vec2u {
    let size = divide_sizes(abs64(a), abs64(b));
    return select(size, negate64(size), is_negative(a ^ b));
  }
  fn to_float(a: vec2u) -> f32 { return select(1f, -1f, is_negative(a)) * dot(vec2f(abs64(a)), vec2(1, 0x1p32f)); }
  fn to_integer(x: f32) -> vec2u {
    let high = floor(abs(x) * 0x1p-32f);
    let size = vec2u(vec2(abs(x) - high * 0x1p32f, high));
    return select(size, negate64(size), x < 0);
  }`;

function onFloats(code: Operation['code'], ...helpers: string[]): Operation {
  return { kind: 'float', code, helpers };
}

function onIntegers(code: Operation['code'], kind: Kind = 'integer'): Operation {
  return { kind, code, helpers: [INT64] };
}

function calling(name: string, ...helpers: string[]): Operation {
  return onFloats((x) => `${name}(${x})`, ...helpers);
}

const FLOAT_INSTRUCTIONS: Record<Instruction, Operation> = {
  copy: onFloats((a) => a),
  add: onFloats((a, b) => `${a} + ${b}`),
  sub: onFloats((a, b) => `${a} - ${b}`),
  mul: onFloats((a, b) => `${a} * ${b}`),
  div: onFloats((a, b) => `${a} / ${b}`),
  max: onFloats((a, b) => `larger(${a}, ${b})`),
  min: onFloats((a, b) => `smaller(${a}, ${b})`),
  less: onFloats((a, b) => `V((${a} < ${b}))`),
  lessOrEqual: onFloats((a, b) => `V((${a} <= ${b}))`),
  equal: onFloats((a, b) => `V(${a} == ${b})`),
  where: onFloats((condition, a, b) => `select(${b}, ${a}, ${condition} != V())`),
  abs: calling('abs'),
  sqrt: calling('sqrt'),
  exp: calling('exp'),
  sigmoid: calling('sigmoid'),
  tanh: calling('safe_tanh'),
  erf: calling('erf', ERF),
};

const INTEGER_INSTRUCTIONS: Partial<Record<Instruction, Operation>> = {
  copy: onIntegers((a) => a),
  add: onIntegers((a, b) => `add64(${a}, ${b})`),
  sub: onIntegers((a, b) => `add64(${a}, negate64(${b}))`),
  mul: onIntegers((a, b) => `multiply64(${a}, ${b})`),
  div: onIntegers((a, b) => `divide64(${a}, ${b})`),
  max: onIntegers((a, b) => `select(${a}, ${b}, less64(${a}, ${b}))`),
  min: onIntegers((a, b) => `select(${b}, ${a}, less64(${a}, ${b}))`),
  less: onIntegers((a, b) => `V(less64(${a}, ${b}))`, 'float'),
  lessOrEqual: onIntegers((a, b) => `V(!less64(${b}, ${a}))`, 'float'),
  equal: onIntegers((a, b) => `V(all(${a} == ${b}))`, 'float'),
  where: onIntegers((condition, a, b) => `select(${b}, ${a}, ${condition} != 0)`),
  abs: onIntegers((a) => `abs64(${a})`),
};

export const INSTRUCTIONS = { float: FLOAT_INSTRUCTIONS, integer: INTEGER_INSTRUCTIONS };

/** The standard operators that no program of instructions stands for. */
export const OTHER_OPERATORS: Record<Kind, Record<string, Operation>> = {
  float: {
    Ceil: calling('ceil'),
    Floor: calling('floor'),
    Round: calling('round'),
    Sin: calling('sin'),
    Cos: calling('cos'),
    Log: calling('logarithm', POWERS),
    Softplus: calling('softplus', POWERS),
    Pow: onFloats((x, y) => `power(${x}, ${y})`, POWERS),
    Sign: onFloats((x) => `select(sign(${x}), ${x}, is_spoiled(${x}))`),
    IsNaN: onFloats((x) => `V(is_spoiled(${x}))`),
    Xor: onFloats((a, b) => `V(${a} != ${b})`),
  },
  integer: {
    Neg: onIntegers((a) => `negate64(${a})`),
    BitwiseAnd: onIntegers((a, b) => `${a} & ${b}`),
    BitwiseOr: onIntegers((a, b) => `${a} | ${b}`),
    BitwiseXor: onIntegers((a, b) => `${a} ^ ${b}`),
  },
};

/** What makes a value of this kind one that a tensor of `type` could hold. */
export function conversions(from: Kind, type: DataType): Operation[] {
  const { kind, decode, encode } = codecOf(type);
  const steps: Operation[] = [];
  if (from !== kind) steps.push(onIntegers((x) => `to_${kind}(${x})`, kind));
  if (type === 'bool') steps.push(onFloats((x) => `V((${x} != V()) | is_spoiled(${x}))`));
  else if (type === 'float16') steps.push(onFloats((x) => `quantizeToF16(${x})`));
  else if (type !== 'float32' && type !== 'int64') steps.push({ kind, code: (x) => decode(encode(x)) });
  return steps;
}
