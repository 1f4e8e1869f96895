import { bytesPerElement, DATA_TYPES, type DataType, type TypedArray } from './data-type.js';
import { InputError } from '../errors.js';
import { fromFloat16, toFloat16 } from './float16.js';

/** A row-major tensor. A numeric onnxruntime `Tensor` has the same fields. */
export interface TensorData {
  readonly type: DataType;
  readonly dims: readonly number[];
  readonly data: TypedArray;
}

export function elementCount(dims: readonly number[]): number {
  return dims.reduce((count, size) => count * size, 1);
}

export function zeros(type: DataType, dims: readonly number[]): TensorData {
  return { type, dims, data: new DATA_TYPES[type].array(elementCount(dims)) };
}

export function tensorOf(
  type: DataType,
  dims: readonly number[],
  values: ArrayLike<number | bigint>,
): TensorData {
  if (values.length !== elementCount(dims)) {
    throw new InputError(
      `A tensor of shape [${dims}] needs ${elementCount(dims)} values, not ${values.length}.`,
    );
  }
  const tensor = zeros(type, dims);
  const encode = type === 'float16' ? toFloat16 : Number;
  const wide = type === 'int64' || type === 'uint64';
  for (let i = 0; i < values.length; i++) {
    tensor.data[i] = wide ? toBigInt(values[i]) : encode(Number(values[i]));
  }
  return tensor;
}

const INT64_MAX = 2n ** 63n - 1n;

/** The largest int64, which means "to the end" in ONNX, rounds up as a number and must not wrap round. */
export function toBigInt(value: number | bigint): bigint {
  if (typeof value === 'bigint') return value;
  if (value >= 2 ** 63) return INT64_MAX;
  return value <= -(2 ** 63) ? -INT64_MAX - 1n : BigInt(Math.trunc(value));
}

export function toNumbers({ type, data }: TensorData): number[] {
  const values = Array.from<number | bigint, number>(data, Number);
  // Where the platform has Float16Array, onnxruntime hands back values in place of bits.
  return type === 'float16' && data instanceof Uint16Array ? values.map(fromFloat16) : values;
}

export function byteLengthOf({ type, dims }: Pick<TensorData, 'type' | 'dims'>): number {
  return elementCount(dims) * bytesPerElement(type);
}

/** The tensor's own memory, not a copy. */
export function bytesOf({ data }: TensorData): Uint8Array {
  return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
}

/** Writes a tensor's little-endian, row-major bytes. */
export type Decoder = (target: Uint8Array) => void;

const decoders = new WeakMap<TensorData, Decoder>();
const LEAST_BYTES_DEFERRED = 4096;

/** A tensor that is decoded when its data is first read. Most weights never are: they go straight into the model. */
export function deferredTensor(type: DataType, dims: readonly number[], decode: Decoder): TensorData {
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
