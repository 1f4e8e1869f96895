// Tensors that are read from files, and decoded no sooner than they must be.
import { InputError } from '../errors.js';
import { bytesPerElement, DATA_TYPES, type DataType, type TypedArray } from './data-type.js';
import { fromFloat16 } from './float16.js';
import { byteLengthOf, bytesOf, elementCount, tensorOf, zeros, type TensorData } from './tensor.js';

/** Writes a tensor's little-endian, row-major bytes. */
export type TensorDecoder = (target: Uint8Array) => void;

const decoders = new WeakMap<TensorData, TensorDecoder>();
const LEAST_BYTES_DEFERRED = 4096;

/** A tensor that is decoded when its data is first read. Most weights never are: they go straight into the model. */
export function deferredTensor(type: DataType, dims: readonly number[], decode: TensorDecoder): TensorData {
  const decoded = (): TensorData => {
    const result = zeros(type, dims);
    decode(bytesOf(result));
    return result;
  };
  if (byteLengthOf({ type, dims }) < LEAST_BYTES_DEFERRED) return decoded();
  let data: TypedArray | undefined;
  const tensor: TensorData = {
    type,
    dims,
    get data() {
      decoders.delete(tensor);
      return (data ??= decoded().data);
    },
  };
  decoders.set(tensor, decode);
  return tensor;
}

export function isDeferred(tensor: TensorData): boolean {
  return decoders.has(tensor);
}

/** Unlike `bytesOf`, this leaves a deferred tensor deferred. */
export function copyBytes(tensor: TensorData, target: Uint8Array): void {
  if (isDeferred(tensor)) decoders.get(tensor)!(target);
  else target.set(bytesOf(tensor));
}

let float16Values: Float32Array | undefined;

/** The same numbers in float32. Those of float16 are widened as they go into the model. */
export function deferredFloat32(tensor: TensorData): TensorData {
  const { type, dims } = tensor;
  if (type !== 'float16') return type === 'float32' ? tensor : tensorOf('float32', dims, tensor.data);
  return deferredTensor('float32', dims, (target) => {
    const table = (float16Values ??= Float32Array.from({ length: 2 ** 16 }, (_, bits) => fromFloat16(bits)));
    // The narrow values wait in the upper half of the target, ahead of the wide ones that are written over them.
    const half = target.length / 2;
    copyBytes(tensor, target.subarray(half));
    const view = new DataView(target.buffer, target.byteOffset, target.length);
    for (let at = 0; at < half; at += 2)
      view.setFloat32(2 * at, table[view.getUint16(half + at, true)], true);
  });
}

/** The same elements in another shape, with no copy. */
export function reshaped(tensor: TensorData, dims: readonly number[]): TensorData {
  const { type } = tensor;
  checkLength(type, dims, byteLengthOf(tensor));
  return isDeferred(tensor)
    ? deferredTensor(type, dims, decoders.get(tensor)!)
    : { type, dims, data: tensor.data };
}

function checkLength(type: DataType, dims: readonly number[], length: number): void {
  if (
    dims.some((size) => !Number.isSafeInteger(size) || size < 0) ||
    length !== byteLengthOf({ type, dims })
  ) {
    throw new InputError(`${length} bytes cannot hold a ${type} tensor of shape [${dims}].`);
  }
}

/** Reads little-endian bytes as a tensor, sharing their memory unless they are misaligned. */
export function tensorFromBytes(type: DataType, dims: readonly number[], bytes: Uint8Array): TensorData {
  const { buffer, byteOffset, length } = bytes;
  checkLength(type, dims, length);
  if (byteOffset % bytesPerElement(type) !== 0)
    return deferredTensor(type, dims, (target) => target.set(bytes));
  return {
    type,
    dims,
    data: new DATA_TYPES[type].array(buffer as ArrayBuffer, byteOffset, elementCount(dims)),
  };
}
