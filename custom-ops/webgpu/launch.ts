import { bytesPerElement, type DataType } from '../../graph/tensor/data-type.js';
import { elementCount } from '../../graph/tensor/tensor.js';

export const WORKGROUP_SIZE = 64;

/** Every shader strides over its work, so a tensor of any size fits in this many workgroups. */
const MOST_WORKGROUPS = 4096;

/** Fewer items to a thread would leave a reduction with more barriers than work. */
const ITEMS_PER_THREAD = 4;

export interface GpuTensor {
  readonly type: DataType;
  readonly dims: readonly number[];
  readonly buffer: GPUBuffer;
}

/** A tensor, and the WGSL type of the array elements that a shader sees it as. */
export type Binding = readonly [tensor: GpuTensor, element: string];

/** One dispatch. Bindings become global arrays under their names; `sizes` and `floats` become fields of `p`. */
export interface Launch {
  name: string;
  reads: Record<string, Binding>;
  writes: Record<string, Binding>;
  sizes?: Record<string, number>;
  floats?: Record<string, number>;
  /** Functions that `main` calls. */
  helpers?: string[];
  /** It sees `lane` within `workgroup` of `workgroups`, and `thread` of `threads` over the whole dispatch. */
  main: string;
  workgroups: number;
}

export function byteLength({ type, dims }: Pick<GpuTensor, 'type' | 'dims'>): number {
  return elementCount(dims) * bytesPerElement(type);
}

export function clampWorkgroups(wanted: number): number {
  return Math.min(Math.max(Math.ceil(wanted), 1), MOST_WORKGROUPS);
}

/** The workgroups for a loop in which each thread strides over `items`. */
export function workgroupsFor(items: number): number {
  return clampWorkgroups(items / (WORKGROUP_SIZE * ITEMS_PER_THREAD));
}

/** The parts of a launch that run `body` for each `i` below `count`, on a thread of its own where there are enough. */
export function threadForEach(
  count: number,
  sizes: Launch['sizes'],
  body: string,
): Pick<Launch, 'sizes' | 'main' | 'workgroups'> {
  return {
    sizes: { ...sizes, count },
    main: `for (var i = thread; i < p.count; i += threads) { ${body} }`,
    workgroups: clampWorkgroups(count / WORKGROUP_SIZE),
  };
}

/** Binding 0 holds `p`; the reads follow, and then the writes. */
export function shaderSource({ reads, writes, sizes = {}, floats = {}, helpers = [], main }: Launch): string {
  const declare = (bindings: Launch['reads'], access: string): string[] =>
    Object.entries(bindings).map(
      ([name, [, element]]) => `var<storage, ${access}> ${name}: array<${element}>;`,
    );
  const globals = [
    'var<uniform> p: Parameters;',
    ...declare(reads, 'read'),
    ...declare(writes, 'read_write'),
  ];
  const fields = [
    ...['zero', ...Object.keys(sizes)].map((name) => `${name}: u32`),
    ...Object.keys(floats).map((name) => `${name}: f32`),
  ];
  return /* wgsl */ `
    struct Parameters { ${fields.join(', ')} }
    ${globals.map((global, binding) => `@group(0) @binding(${binding}) ${global}`).join('\n')}
    const WORKGROUP_SIZE = ${WORKGROUP_SIZE}u;
    ${helpers.join('\n')}

    @compute @workgroup_size(WORKGROUP_SIZE)
    fn main(
      @builtin(local_invocation_index) lane: u32,
      @builtin(workgroup_id) place: vec3u,
      @builtin(num_workgroups) grid: vec3u,
    ) {
      let workgroup = place.x;
      let workgroups = grid.x;
      let thread = workgroup * WORKGROUP_SIZE + lane;
      let threads = workgroups * WORKGROUP_SIZE;
      ${main}
    }`;
}

/** The bytes of `p`. Its first field is a zero that the compiler cannot see through. */
export function parameterBytes({ sizes = {}, floats = {} }: Launch): Uint8Array {
  const integers = [0, ...Object.values(sizes)];
  const words = new Uint32Array(integers.length + Object.keys(floats).length);
  words.set(integers);
  new Float32Array(words.buffer).set(Object.values(floats), integers.length);
  return new Uint8Array(words.buffer);
}
