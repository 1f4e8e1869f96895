import type { InferenceSession, Tensor } from 'onnxruntime-common';
import { zeros, type TensorData } from '../../../graph/tensor/tensor.js';
import type { StateLink } from '../../step/build.js';
import { toTensor, type Backend } from '../backend.js';

/**
 * The tensors that one step hands to the next. A step never writes to those that it reads, so a failed one
 * changes nothing. On the CPU two sets of buffers take turns; on a device, outputs stay where they are.
 */
export class State {
  private current = new Map<string, Tensor>();
  private spare = new Map<string, Tensor>();

  constructor(
    private readonly backend: Backend,
    initial: Iterable<readonly [string, TensorData]>,
  ) {
    for (const [key, { type, dims, data }] of initial) {
      this.current.set(key, toTensor(backend, { type, dims, data: data.slice() }));
      if (!backend.hasDeviceMemory) this.spare.set(key, toTensor(backend, zeros(type, dims)));
    }
    for (const tensor of [...this.current.values(), ...this.spare.values()]) backend.markPrivate?.(tensor);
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
    return links.map(({ key, output }) => [output, this.spare.get(key) ?? null]);
  }

  /** `links` covers the whole state. */
  accept(links: readonly StateLink[], results: InferenceSession.ReturnType): void {
    if (this.backend.hasDeviceMemory) this.release();
    else this.spare = this.current;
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
}
