// Lets `dispose()` free a large output at once. In onnxruntime an array that was taken from a tensor outlives it, so
// such an output is left to the garbage collector, unless the session was told otherwise.
import type { Tensor } from 'onnxruntime-common';
import type { Addon } from './addon.js';

/** The garbage collector keeps up with smaller ones. */
const LEAST_FREED_BYTES = 1 << 20;

const unseen = new WeakMap<Tensor, Tensor['data']>();

/** A tensor's data, for our own code, which does not keep it. */
export function borrowData(tensor: Tensor): Tensor['data'] {
  return unseen.get(tensor) ?? tensor.data;
}

export function freeOnDispose(addon: Addon, tensor: Tensor, evenIfTaken: boolean): Tensor {
  const { data } = tensor;
  if (Array.isArray(data) || data.byteLength < LEAST_FREED_BYTES) return tensor;
  const base = Object.getPrototypeOf(tensor) as Tensor;
  const method = (value: unknown): PropertyDescriptor => ({ value, configurable: true, writable: true });
  const take = (): void => void (evenIfTaken || unseen.delete(tensor));
  unseen.set(tensor, data);
  return Object.defineProperties(tensor, {
    data: { get: () => (take(), Reflect.get(base, 'data', tensor)), configurable: true },
    getData: method((releaseData?: boolean) => (take(), base.getData.call(tensor, releaseData))),
    dispose: method(() => {
      const own = unseen.get(tensor) as ArrayBufferView | undefined;
      base.dispose.call(tensor);
      unseen.delete(tensor);
      if (own) addon.freeOutput(own.buffer as ArrayBuffer);
    }),
  });
}
