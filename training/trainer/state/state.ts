import type { InferenceSession, Tensor } from 'onnxruntime-common';
import type { DataType } from '../../../graph/tensor/data-type.js';
import { zeros, type TensorData } from '../../../graph/tensor/tensor.js';
import type { StateLink } from '../../step/build.js';
import { toTensor, type Backend } from '../backend.js';

/**
 * The tensors that one step hands to the next. A failed step changes none. On the CPU, each is either updated in
 * place or has two buffers that take turns; on a device, outputs stay where they are.
 */
export class State {
  private current = new Map<string, Tensor>();
  private spare = new Map<string, Tensor>();

  /** Takes the tensors over, so each must have memory of its own. */
  constructor(
    private readonly backend: Backend,
    initial: Iterable<readonly [string, TensorData]>,
  ) {
    for (const [key, tensor] of initial) this.current.set(key, this.own(tensor));
  }

  static sessionOptions(backend: Backend, links: readonly StateLink[]): InferenceSession.SessionOptions {
    if (!backend.hasDeviceMemory) return {};
    return { preferredOutputLocation: Object.fromEntries(links.map(({ output }) => [output, 'gpu-buffer'])) };
  }

  has(key: string): boolean {
    return this.current.has(key);
  }

  get(key: string): Tensor {
    return this.current.get(key)!;
  }

  feeds(links: readonly Omit<StateLink, 'output'>[]): [string, Tensor][] {
    return links.map(({ key, input }) => [input, this.get(key)]);
  }

  fetches(links: readonly StateLink[]): [string, Tensor | null][] {
    return links.map(({ key, output, inPlace }) => {
      if (this.backend.hasDeviceMemory) return [output, null];
      const tensor = this.get(key);
      if (inPlace) return [output, tensor];
      if (!this.spare.has(key)) this.spare.set(key, this.own(zeros(tensor.type as DataType, tensor.dims)));
      return [output, this.spare.get(key)!];
    });
  }

  /** Lets a model's weights share the state's memory. Only their names, types and shapes are of use from then on. */
  standIn(initializers: Map<string, TensorData>): void {
    for (const [key, { type, dims, data }] of this.current) {
      if (initializers.get(key)?.type === type) initializers.set(key, { type, dims, data } as TensorData);
    }
  }

  /** `links` covers the whole state. */
  accept(links: readonly StateLink[], results: InferenceSession.ReturnType): void {
    if (this.backend.hasDeviceMemory) this.release();
    else this.spare = new Map(links.flatMap(({ key, inPlace }) => (inPlace ? [] : [[key, this.get(key)]])));
    this.current = new Map(links.map(({ key, output }) => [key, results[output]]));
  }

  reject(links: readonly StateLink[], results: InferenceSession.ReturnType): void {
    if (this.backend.hasDeviceMemory) for (const { output } of links) results[output].dispose();
  }

  /** A tensor on the host, valid until the next step. Undefined for a weight that training leaves alone. */
  async read(key: string): Promise<TensorData | undefined> {
    const tensor = this.current.get(key);
    return tensor && ({ type: tensor.type, dims: tensor.dims, data: await tensor.getData() } as TensorData);
  }

  release(): void {
    for (const tensor of [...this.current.values(), ...this.spare.values()]) tensor.dispose();
    this.current.clear();
    this.spare.clear();
  }

  private own(data: TensorData): Tensor {
    const tensor = toTensor(this.backend, data);
    this.backend.markPrivate?.(tensor);
    return tensor;
  }
}
