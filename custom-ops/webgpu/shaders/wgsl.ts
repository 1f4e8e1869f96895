/** Pieces of WGSL that several kernels share. A "quad" is four neighbouring elements, moved as one vector. */
import type { Binding, GpuTensor } from '../launch.js';

export function quadCount(elements: number): number {
  return Math.ceil(elements / 4);
}

/** Float16 travels packed in pairs and is widened on loading, so no device needs `shader-f16`. */
export function asQuads(tensor: GpuTensor): Binding {
  return [tensor, tensor.type === 'float16' ? 'vec2u' : 'vec4f'];
}

/** `load_NAME(i) -> vec4f`, for a binding made by `asQuads`. */
export function loader(name: string, { type }: GpuTensor): string {
  const quad =
    type === 'float16' ? `vec4f(unpack2x16float(${name}[i].x), unpack2x16float(${name}[i].y))` : `${name}[i]`;
  return `fn load_${name}(i: u32) -> vec4f { return ${quad}; }`;
}

/** `store_NAME(i, quad)`, for a binding made by `asQuads`. */
export function storer(name: string, { type }: GpuTensor): string {
  const packed = type === 'float16' ? 'vec2u(pack2x16float(quad.xy), pack2x16float(quad.zw))' : 'quad';
  return `fn store_${name}(i: u32, quad: vec4f) { ${name}[i] = ${packed}; }`;
}

/** The indices of quad `i`'s elements. */
export const ELEMENTS = /* wgsl */ `
  fn elements_of(i: u32) -> vec4u { return 4 * i + vec4u(0, 1, 2, 3); }`;

/** A vector of `element(index)` for each of the four `indices`. */
export function gather(indices: string, element: (index: string) => string): string {
  return `vec4(${[...'xyzw'].map((lane) => element(`${indices}.${lane}`)).join(', ')})`;
}

export const FLOATS = /* wgsl */ `
  // WGSL refuses a constant NaN, and may assume that comparisons see none.
  fn nan() -> f32 { return bitcast<f32>(0x7fc00000u | p.zero); }
  fn is_nan(x: vec4f) -> vec4<bool> { return (bitcast<vec4u>(x) & vec4(0x7fffffffu)) > vec4(0x7f800000u); }

  // Keeps the compiler from fusing or reordering the operations on either side.
  fn rounded(x: f32) -> f32 { return bitcast<f32>(bitcast<u32>(x) | p.zero); }

  fn sum_of(x: vec4f) -> f32 { return (x.x + x.y) + (x.z + x.w); }

  // log(1 + x) on [0, 1], by the series of 2 atanh(x / (2 + x)): near 1, WGSL's log has only an absolute bound.
  fn log1p(x: vec4f) -> vec4f {
    let s = x / (2 + x);
    let t = s * s;
    return s * (2 + t * (2. / 3 + t * (2. / 5 + t * (2. / 7 + t * (2. / 9 + t * (2. / 11 + t * (2. / 13)))))));
  }`;

/**
 * `NAME(lane, value)` gives every lane the workgroup's values, joined in a fixed order by `join`, an expression
 * in `a` and `b`. Eight lanes each join eight, which takes two barriers where a binary tree takes six.
 */
export function workgroupReduction(name: string, type: string, join: string): string {
  return /* wgsl */ `
    var<workgroup> ${name}_lanes: array<${type}, WORKGROUP_SIZE>;
    var<workgroup> ${name}_eighths: array<${type}, 8>;

    fn ${name}_join(a: ${type}, b: ${type}) -> ${type} { return ${join}; }

    fn ${name}(lane: u32, value: ${type}) -> ${type} {
      ${name}_lanes[lane] = value;
      workgroupBarrier();
      if (lane < 8) {
        var eighth = value;
        for (var i = lane + 8; i < WORKGROUP_SIZE; i += 8) { eighth = ${name}_join(eighth, ${name}_lanes[i]); }
        ${name}_eighths[lane] = eighth;
      }
      workgroupBarrier();
      var whole = ${name}_eighths[0];
      for (var i = 1; i < 8; i++) { whole = ${name}_join(whole, ${name}_eighths[i]); }
      return whole;
    }`;
}

export const WORKGROUP_SUM = workgroupReduction('workgroup_sum', 'f32', 'a + b');

/** `add_to_counter(lane, count)` adds each lane's count to the binding `counter`, with one atomic a workgroup. */
export const COUNTER = /* wgsl */ `
  ${workgroupReduction('workgroup_count', 'u32', 'a + b')}

  fn add_to_counter(lane: u32, count: u32) {
    let total = workgroup_count(lane, count);
    if (lane == 0) { atomicAdd(&counter[0], total); }
  }`;
