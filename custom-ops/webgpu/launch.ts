import type { DataType } from '../../graph/tensor/data-type.js';
import type { TensorData } from '../../graph/tensor/tensor.js';

export const WORKGROUP_SIZE = 64;

/** The storage buffers that every device lets one shader have. */
export const MOST_BINDINGS = 8;

/** About what it takes to keep a GPU busy. Work that has fewer results than this is split further. */
export const BUSY_THREADS = 2 ** 15;

/** Every shader strides over its work, so a tensor of any size fits in this many workgroups. */
const MOST_WORKGROUPS = 4096;

/** Fewer items to a thread would leave a reduction with more barriers than work. */
const ITEMS_PER_THREAD = 4;

/** A stretch of device memory. It gets its buffer once the whole run is known. */
export interface Block {
  readonly bytes: number;
  /** Set where it is a part of a larger one. */
  within?: { block: Block; offset: number };
}

export interface GpuTensor {
  readonly type: DataType;
  readonly dims: readonly number[];
  readonly block: Block;
  /** Its values, where the host has them and they are the same in every run of these shapes. */
  readonly constant?: TensorData;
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

/** What a piece of WGSL needs of the launch that it stands in. */
export type Parts = Partial<Pick<Launch, 'reads' | 'writes' | 'sizes' | 'floats' | 'helpers'>>;

/** A string stands for a helper. */
export function joined(...pieces: readonly (Parts | string | false | undefined)[]): Required<Parts> {
  const all: Required<Parts> = { reads: {}, writes: {}, sizes: {}, floats: {}, helpers: [] };
  for (const piece of pieces) {
    if (!piece) continue;
    const parts = typeof piece === 'string' ? { helpers: [piece] } : piece;
    for (const [name, size] of Object.entries(parts.sizes ?? {}))
      if ((all.sizes[name] ?? size) !== size) throw new Error(`Two parts of a shader disagree on p.${name}.`);
    for (const key of ['reads', 'writes', 'sizes', 'floats'] as const) Object.assign(all[key], parts[key]);
    all.helpers.push(...(parts.helpers ?? []));
  }
  return all;
}

export function tensorsOf(bindings: Launch['reads']): GpuTensor[] {
  return Object.values(bindings).map(([tensor]) => tensor);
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
    ${[...new Set(helpers)].join('\n')}

    @compute @workgroup_size(WORKGROUP_SIZE)
    fn main(
      @builtin(local_invocation_index) lane: u32,
      @builtin(workgroup_id) workgroup_id: vec3u,
      @builtin(num_workgroups) num_workgroups: vec3u,
    ) {
      let workgroup = workgroup_id.x;
      let workgroups = num_workgroups.x;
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
