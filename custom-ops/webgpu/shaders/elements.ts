/**
 * How shaders read and write each element type. Whatever its type in memory, a value is a float or an integer:
 * an f32, which also stands for a truth value, or the two words of an int64.
 */
import type { DataType } from '../../../graph/tensor/data-type.js';
import type { GpuTensor, Parts } from '../launch.js';
import { FLOATS } from './wgsl.js';

/** How many neighbouring float32 elements a thread moves as one value. */
export type Width = 1 | 4;

export type Kind = 'float' | 'integer';

interface Codec {
  kind: Kind;
  /** The WGSL type of the buffer's elements, and how many of the tensor's each holds. */
  word: string;
  perWord: number;
  decode(raw: string): string;
  encode(value: string): string;
}

const same = (value: string): string => value;

function integer(bits: 8 | 32, isSigned: boolean): Codec {
  const extended = (raw: string): string => `bitcast<i32>(${raw} << ${32 - bits}) >> ${32 - bits}`;
  return {
    kind: 'integer',
    word: 'u32',
    perWord: 32 / bits,
    decode: (raw) =>
      isSigned ? `bitcast<vec2u>(vec2(${extended(raw)}) >> vec2u(0, 31))` : `vec2u(${raw}, 0)`,
    encode: (value) => `(${value}.x & ${2 ** bits - 1}u)`,
  };
}

const CODECS: Partial<Record<DataType, Codec>> = {
  float32: { kind: 'float', word: 'f32', perWord: 1, decode: same, encode: same },
  float16: {
    kind: 'float',
    word: 'u32',
    perWord: 2,
    decode: (raw) => `unpack2x16float(${raw}).x`,
    encode: (value) => `pack2x16float(vec2(${value}, 0))`,
  },
  bool: {
    kind: 'float',
    word: 'u32',
    perWord: 4,
    decode: (raw) => `f32(${raw} != 0)`,
    encode: (value) => `u32(${value} != 0)`,
  },
  int8: integer(8, true),
  uint8: integer(8, false),
  int32: integer(32, true),
  uint32: integer(32, false),
  int64: { kind: 'integer', word: 'vec2u', perWord: 1, decode: same, encode: same },
};

export function hasCodec(type: DataType): boolean {
  return type in CODECS;
}

export function codecOf(type: DataType): Codec {
  return CODECS[type]!;
}

export function valueType(type: DataType, width: Width): string {
  return codecOf(type).kind === 'integer' ? 'vec2u' : width === 4 ? 'vec4f' : 'f32';
}

/** Quads, where the tensors are float32 and come in runs of this length that quads do not straddle. */
export function widthFor(run: number, ...tensors: Pick<GpuTensor, 'type'>[]): Width {
  return run % 4 === 0 && tensors.every(({ type }) => type === 'float32') ? 4 : 1;
}

/** `NAME(i)`: the value at `i`, which counts in steps of `width`. */
export function reading(name: string, tensor: GpuTensor, width: Width = 1): Parts {
  const { word, perWord, decode } = codecOf(tensor.type);
  const bits = 32 / perWord;
  const raw =
    perWord === 1
      ? `${name}_data[i]`
      : `extractBits(${name}_data[i / ${perWord}], i % ${perWord} * ${bits}, ${bits})`;
  return {
    reads: { [`${name}_data`]: [tensor, width === 4 ? 'vec4f' : word] },
    helpers: [`fn ${name}(i: u32) -> ${valueType(tensor.type, width)} { return ${decode(raw)}; }`],
  };
}

/** The array NAME, of a float32 tensor. */
export function writing(name: string, tensor: GpuTensor, width: Width = 1): Parts {
  return { writes: { [name]: [tensor, valueType('float32', width)] } };
}

/** The float type `V` of this width, and the functions on it whose built-in forms lose a NaN or overflow. */
export function floatsOf(width: Width): Parts {
  const [V, U, B] = width === 4 ? ['vec4f', 'vec4u', 'vec4<bool>'] : ['f32', 'u32', 'bool'];
  const own = /* wgsl */ `
    alias V = ${V};
    fn infinity() -> f32 { return bitcast<f32>(0x7f800000u | p.zero); }
    fn magnitude_bits(x: V) -> ${U} { return bitcast<${U}>(x) & ${U}(0x7fffffffu); }
    fn is_spoiled(x: V) -> ${B} { return magnitude_bits(x) > ${U}(0x7f800000u); }
    fn is_finite(x: V) -> ${B} { return magnitude_bits(x) < ${U}(0x7f800000u); }
    fn settled(x: V) -> V { return bitcast<V>(bitcast<${U}>(x) | ${U}(p.zero)); }
    fn larger(a: V, b: V) -> V { return select(b, a, (a > b) | is_spoiled(a)); }
    fn smaller(a: V, b: V) -> V { return select(b, a, (a < b) | is_spoiled(a)); }
    fn safe_tanh(x: V) -> V { return select(tanh(clamp(x, V(-10), V(10))), x, is_spoiled(x)); }
    fn sigmoid(x: V) -> V {
      let small = exp(-abs(x));
      return select(select(small, V(1), x > V()) / (1 + small), x, is_spoiled(x));
    }`;
  return { helpers: [FLOATS, own] };
}
