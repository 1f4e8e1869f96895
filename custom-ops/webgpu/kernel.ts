import { InputError } from '../../graph/errors.js';
import type { AttributeKind, AttributeValues, Node } from '../../graph/model.js';
import type { DataType } from '../../graph/tensor/data-type.js';
import { elementCount, toNumbers, type TensorData } from '../../graph/tensor/tensor.js';
import type { Peers } from '../process-group.js';
import type { GpuTensor, Launch } from './launch.js';

export type { Peers };

/** What a kernel may do. It runs once for each set of shapes, and what it asks for is replayed in every run. */
export interface KernelContext {
  readonly node: Node;
  /** Absent for a single rank. */
  readonly peers?: Peers;
  /** The shape of one of the node's results, by its shape rule. */
  resultDims(output?: number): readonly number[];
  /** Whether nothing but this node reads this input. */
  readsAlone(input: GpuTensor): boolean;
  /** Its contents are whatever the memory last held. */
  allocate(type: DataType, dims: readonly number[]): GpuTensor;
  /** Cleared in each run, for shaders that add to it. */
  zeros(type: DataType, dims: readonly number[]): GpuTensor;
  upload(data: TensorData): GpuTensor;
  dispatch(launch: Launch): void;
  /** Passes float32 tensors through the CPU in each run, which then waits for the GPU. */
  exchange(from: readonly GpuTensor[], dims: readonly number[], compute: Exchange): GpuTensor;
  /** Builds what follows from `source` alone once, for all the nodes that ask for it by this name. */
  derived(source: GpuTensor, name: string, build: () => GpuTensor): GpuTensor;
  /** One tensor of `length` floats that holds each member from its offset, so that one binding reaches them all. */
  gathered(members: readonly GpuTensor[], offsets: readonly number[], length: number): GpuTensor;
  /** Likewise for inputs that the run may overwrite. They stay in that tensor from run to run. */
  resident(members: readonly GpuTensor[], offsets: readonly number[], length: number): GpuTensor;
}

export type Exchange = (values: Float32Array[]) => Promise<Float32Array>;

/** Gives all outputs of the op. An absent input is undefined. The caller adds the node's name to errors. */
export type Kernel = (context: KernelContext, inputs: GpuTensor[]) => GpuTensor[];

export interface KernelEntry {
  readonly run: Kernel;
  /** How many inputs a node from a file must have. */
  readonly inputs?: number;
  /** The inputs, such as shapes and axes, that the kernel reads on the host with `numbersOf`. */
  readonly hostInputs?: readonly number[];
  /** For a standard operator: whether the kernel covers this node. It is given the types of the inputs. */
  readonly takes?: (node: Node, types: readonly DataType[]) => boolean;
}

/** By `operatorKey`. */
export type Kernels = Readonly<Record<string, KernelEntry>>;

/** One kernel for several operators. */
export function each(opTypes: string, entry: KernelEntry): Kernels {
  return Object.fromEntries(opTypes.split(/\s+/).map((opType) => [opType, entry]));
}

export function onFloat32(_: Node, [type]: readonly DataType[]): boolean {
  return type === 'float32';
}

export function numbersOf({ constant }: GpuTensor): number[] {
  return toNumbers(constant!);
}

/** The same memory in another shape. */
export function reshaped({ type, block }: GpuTensor, dims: readonly number[]): GpuTensor {
  return { type, dims, block };
}

export function check(condition: boolean, message: string): asserts condition {
  if (!condition) throw new InputError(message);
}

export function attribute<K extends AttributeKind>(
  { node }: KernelContext,
  name: string,
  kind: K,
): AttributeValues[K] {
  const found = node.attributes[name];
  check(found?.kind === kind, `It needs the ${kind} attribute ${name}.`);
  return found.value as AttributeValues[K];
}

export function checkTypes(tensors: Record<string, GpuTensor>, ...allowed: DataType[]): void {
  for (const [name, { type }] of Object.entries(tensors)) {
    check(allowed.includes(type), `${name} must be ${allowed.join(' or ')}, not ${type}.`);
  }
}

export function checkCounts(tensors: Record<string, GpuTensor>, ...allowed: number[]): void {
  for (const [name, { dims }] of Object.entries(tensors)) {
    check(
      allowed.includes(elementCount(dims)),
      `${name} has shape [${dims}], but needs ${allowed.join(' or ')} elements.`,
    );
  }
}

/** A tensor seen as `[outer, channels, inner]`. */
export interface AxisView {
  axis: number;
  outer: number;
  channels: number;
  inner: number;
}

export function viewAtAxis(
  context: KernelContext,
  { dims }: Pick<GpuTensor, 'dims'>,
  given: number = attribute(context, 'axis', 'int'),
): AxisView {
  const axis = given < 0 ? given + dims.length : given;
  check(axis >= 0 && axis < dims.length, `axis ${given} is out of range for x of shape [${dims}].`);
  const [outer, inner] = [dims.slice(0, axis), dims.slice(axis + 1)].map(elementCount);
  return { axis, outer, channels: dims[axis], inner };
}
