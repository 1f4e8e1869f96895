// Lets `dispose()` free a large output at once. In onnxruntime an array that was taken from a tensor outlives it, so
// such an output is left to the garbage collector, unless the session was told otherwise.
import type { Tensor } from 'onnxruntime-common';
import type { Addon } from './addon.js';

/** The garbage collector keeps up with smaller ones. */
const LEAST_FREED_BYTES = 1 << 20;

export function freeOnDispose(addon: Addon, tensor: Tensor, evenIfTaken: boolean): Tensor {
  if (Array.isArray(tensor.data) || tensor.data.byteLength < LEAST_FREED_BYTES) return tensor;
  let ours: ArrayBuffer | undefined = tensor.data.buffer as ArrayBuffer;
  const base = Object.getPrototypeOf(tensor) as Tensor;
  const method = (value: unknown): PropertyDescriptor => ({ value, configurable: true, writable: true });
  const taken = <T>(data: T): T => {
    if (!evenIfTaken) ours = undefined;
    return data;
  };
  return Object.defineProperties(tensor, {
    data: { get: () => taken(Reflect.get(base, 'data', tensor)), configurable: true },
    getData: method((releaseData?: boolean) => taken(base.getData.call(tensor, releaseData))),
    dispose: method(() => {
      base.dispose.call(tensor);
      if (ours) addon.freeOutput(ours);
      ours = undefined;
    }),
  });
}
