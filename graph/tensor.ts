import { bytesPerElement, DATA_TYPES, type DataType, type TypedArray } from './data-type.js';
import { InputError } from './errors.js';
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

/** The misaligned bytes of tensors whose values nobody has read. Most weights are only ever copied out. */
const unread = new WeakMap<TensorData, Uint8Array>();
const LEAST_BYTES_DEFERRED = 4096;

/** The tensor's own memory, not a copy. */
export function bytesOf(tensor: TensorData): Uint8Array {
  const bytes = unread.get(tensor);
  if (bytes) return bytes;
  const { buffer, byteOffset, byteLength } = tensor.data;
  return new Uint8Array(buffer, byteOffset, byteLength);
}

function viewOf(type: DataType, { buffer, byteOffset, length }: Uint8Array): TypedArray {
  return new DATA_TYPES[type].array(buffer as ArrayBuffer, byteOffset, length / bytesPerElement(type));
}

/** Reads little-endian bytes as a tensor, sharing their memory. Misaligned ones are copied, at the latest on first use. */
export function tensorFromBytes(type: DataType, dims: readonly number[], bytes: Uint8Array): TensorData {
  const width = bytesPerElement(type);
  const count = elementCount(dims);
  if (dims.some((size) => !Number.isSafeInteger(size) || size < 0) || bytes.byteLength !== count * width) {
    throw new InputError(`${bytes.byteLength} bytes cannot hold a ${type} tensor of shape [${dims}].`);
  }
  if (bytes.byteOffset % width === 0) return { type, dims, data: viewOf(type, bytes) };
  if (bytes.length < LEAST_BYTES_DEFERRED) return { type, dims, data: viewOf(type, new Uint8Array(bytes)) };
  let copy: TypedArray | undefined;
  const tensor: TensorData = {
    type,
    dims,
    get data() {
      unread.delete(tensor);
      return (copy ??= viewOf(type, new Uint8Array(bytes)));
    },
  };
  unread.set(tensor, bytes);
  return tensor;
}
