import { InputError, quote } from '../../../../graph/errors.js';
import type { Dim } from '../../../../graph/model.js';
import type { Network } from '../../../network/operator.js';

/** Follows a net's blobs from layer to layer. A blob's tensor has the blob's name wherever it can. */
export class Blobs {
  private readonly tensors = new Map<string, string>();
  private readonly computed = new Set<string>();
  private readonly unread = new Set<string>();
  private readonly exposed = new Set<string>();

  constructor(private readonly inputs: Network['inputs']) {}

  /** The tensor that holds the blob now. */
  read(blob: string): string {
    const tensor = this.tensors.get(blob);
    if (tensor === undefined) {
      throw new InputError(
        `its bottom ${quote(blob)} is neither an input nor the top of an earlier layer in this phase. ` +
          'Check the name, the order of the layers (a net has no cycles) and the phase.',
      );
    }
    this.unread.delete(tensor);
    return tensor;
  }

  /** As `read`, for a layer that is refused anyway: blobs that do not exist are left out. */
  readKnown(blobs: readonly string[]): string[] {
    return blobs.filter((blob) => this.tensors.has(blob)).map((blob) => this.read(blob));
  }

  write(blob: string): void {
    this.tensors.set(blob, blob);
    this.computed.add(blob);
    this.unread.add(blob);
  }

  /** Makes the blob an input of the network, named after `layer` too if it had a value before. */
  feed(blob: string, dims?: readonly Dim[], layer = ''): string {
    const tensor = layer && this.tensors.has(blob) ? `${layer}/${blob}` : blob;
    if (dims?.some((size) => typeof size === 'number' && size < -1)) {
      throw new InputError(`The input ${quote(blob)} has a negative size: [${dims}].`);
    }
    this.tensors.set(blob, tensor);
    // TensorRT's users write -1 for an open size.
    this.inputs.set(tensor, { type: 'float32', dims: dims?.map((size) => (size === -1 ? null : size)) });
    return tensor;
  }

  isComputed(tensor: string): boolean {
    return this.computed.has(tensor);
  }

  /** Makes a tensor an output even though a layer reads it. */
  expose(tensor: string): void {
    this.exposed.add(tensor);
  }

  outputs(): string[] {
    return [...this.computed].filter((tensor) => this.unread.has(tensor) || this.exposed.has(tensor));
  }
}
