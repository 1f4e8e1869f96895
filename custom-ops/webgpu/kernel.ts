import { InputError } from '../../graph/errors.js';
import type { AttributeKind, AttributeValues, Node } from '../../graph/model.js';
import type { DataType } from '../../graph/tensor/data-type.js';
import { elementCount, type TensorData } from '../../graph/tensor/tensor.js';
import type { Peers } from '../process-group.js';
import type { GpuTensor, Launch } from './launch.js';

export type { Peers };

/** What a kernel may do. Tensors that it makes and does not return are freed when it ends. */
export interface KernelContext {
  readonly node: Node;
  /** Absent for a single rank. */
  readonly peers?: Peers;
  allocate(type: DataType, dims: readonly number[]): GpuTensor;
  upload(data: TensorData): GpuTensor;
  download(tensor: GpuTensor): Promise<TensorData>;
  dispatch(launch: Launch): void;
}

/** Gives all outputs of the op, each in a buffer of its own. The caller adds the node's name to errors. */
export type Kernel = (context: KernelContext, inputs: GpuTensor[]) => GpuTensor[] | Promise<GpuTensor[]>;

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

export function viewAtAxis(context: KernelContext, { dims }: GpuTensor): AxisView {
  const given = attribute(context, 'axis', 'int');
  const axis = given < 0 ? given + dims.length : given;
  check(axis >= 0 && axis < dims.length, `axis ${given} is out of range for x of shape [${dims}].`);
  const [outer, inner] = [dims.slice(0, axis), dims.slice(axis + 1)].map(elementCount);
  return { axis, outer, channels: dims[axis], inner };
}

/** A u32 that shaders add to atomically, starting at zero. */
export function createCounter(context: KernelContext): GpuTensor {
  return context.upload({ type: 'uint32', dims: [], data: new Uint32Array(1) });
}
