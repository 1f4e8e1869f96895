// JavaScript can transfer or shrink a buffer at any time, and Node-API cannot prevent that. So work in the
// background touches only private memory: that which no code of the user's can reach.
import type { Tensor } from 'onnxruntime-common';
import { InputError } from '../../../graph/errors.js';
import { viewAsBytes } from '../../../graph/tensor/tensor.js';

const privateTensors = new WeakSet<Tensor>();

/** Vouches for a tensor's buffer, which runs then use without a copy. */
export function markPrivate(tensor: Tensor): void {
  privateTensors.add(tensor);
}

export function isPrivate(tensor: Tensor): boolean {
  return privateTensors.has(tensor);
}

export function privateCopy(memory: ArrayBufferView | ArrayBufferLike, what: string): Uint8Array {
  try {
    return (ArrayBuffer.isView(memory) ? viewAsBytes(memory) : new Uint8Array(memory)).slice();
  } catch (cause) {
    if (!(cause instanceof TypeError)) throw cause;
    throw new InputError(`${what} lies in a buffer that has been transferred.`, { cause });
  }
}
