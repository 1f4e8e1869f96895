import { InputError } from '../errors.js';
import { bytesPerElement, DATA_TYPES, type DataType, type TypedArray } from './data-type.js';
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
  const values = new Array<number>(data.length);
  for (let i = 0; i < data.length; i++) values[i] = Number(data[i]);
  // Where the platform has Float16Array, onnxruntime hands back values in place of bits.
  return type === 'float16' && data instanceof Uint16Array ? values.map(fromFloat16) : values;
}

export function byteLengthOf({ type, dims }: Pick<TensorData, 'type' | 'dims'>): number {
  return elementCount(dims) * bytesPerElement(type);
}

/** The same memory, not a copy. */
export function viewAsBytes({ buffer, byteOffset, byteLength }: ArrayBufferView): Uint8Array {
  return new Uint8Array(buffer, byteOffset, byteLength);
}

export function bytesOf({ data }: TensorData): Uint8Array {
  return viewAsBytes(data);
}

/** The same values in another type, or the tensor itself where it has that type. */
export function convertTensor(tensor: TensorData, type: DataType): TensorData {
  const { dims, data } = tensor;
  if (tensor.type === type) return tensor;
  const isPlain = (of: DataType): boolean => !/^(float16|u?int64)$/.test(of);
  if (isPlain(type) && isPlain(tensor.type))
    return { type, dims, data: new DATA_TYPES[type].array(data as never) };
  return tensorOf(type, dims, tensor.type === 'float16' ? toNumbers(tensor) : data);
}

/** As `convertTensor`, but never sharing memory. */
export function copyTensor(tensor: TensorData, type: DataType = tensor.type): TensorData {
  return tensor.type === type
    ? { type, dims: tensor.dims, data: tensor.data.slice() }
    : convertTensor(tensor, type);
}
