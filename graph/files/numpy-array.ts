import { InputError, quote } from '../errors.js';
import { bytesPerElement, type DataType } from '../tensor/data-type.js';
import { deferredTensor, tensorFromBytes, type TensorDecoder } from '../tensor/deferred.js';
import { elementCount, type TensorData } from '../tensor/tensor.js';
import { checkLimit } from './limits.js';

const TYPE_CODES: Record<DataType, string> = {
  bool: 'b1',
  int8: 'i1',
  int16: 'i2',
  int32: 'i4',
  int64: 'i8',
  uint8: 'u1',
  uint16: 'u2',
  uint32: 'u4',
  uint64: 'u8',
  float16: 'f2',
  float32: 'f4',
  float64: 'f8',
};

const TYPE_BY_CODE = new Map(Object.entries(TYPE_CODES).map(([type, code]) => [code, type as DataType]));

/** How NumPy laid an array out, in a .npy header or a pickle. */
export interface ArrayLayout {
  /** Byte order and type, such as `<f4`. */
  descr: string;
  dims: readonly number[];
  fortranOrder: boolean;
}

export function descrOf(type: DataType): string {
  return `${bytesPerElement(type) === 1 ? '|' : '<'}${TYPE_CODES[type]}`;
}

export function isNumeric(descr: string): boolean {
  return TYPE_BY_CODE.has(descr.replace(/^[<>|=]/, ''));
}

export function typeFromDescr(descr: string): DataType {
  const type = TYPE_BY_CODE.get(descr.replace(/^[<>|=]/, ''));
  if (!type) {
    throw new InputError(
      `The NumPy type ${quote(descr)} is not supported. Save only arrays of booleans, integers and floats.`,
    );
  }
  return type;
}

/** Bytes that a file holds in some encoding. */
export interface EncodedBytes {
  length: number;
  decode: TensorDecoder;
}

/** Shares the memory of `bytes` where they are already little-endian and row-major. */
export function readArray(
  { descr, dims, fortranOrder }: ArrayLayout,
  bytes: Uint8Array | EncodedBytes,
): TensorData {
  const type = typeFromDescr(descr);
  const width = bytesPerElement(type);
  checkLimit('rank', dims.length);
  const needed = elementCount(dims) * width;
  if (bytes.length !== needed) {
    throw new InputError(
      `The file is truncated or damaged: a ${type} array of shape [${dims}] needs ${needed} bytes ` +
        `and has ${bytes.length}. Copy or download it again.`,
    );
  }
  const bigEndian = descr.startsWith('>');
  if (bytes instanceof Uint8Array && !bigEndian && !fortranOrder) return tensorFromBytes(type, dims, bytes);
  return deferredTensor(type, dims, (target) => {
    const stored = fortranOrder ? new Uint8Array(needed) : target;
    if (bytes instanceof Uint8Array) stored.set(bytes);
    else bytes.decode(stored);
    if (fortranOrder) toRowMajor(stored, target, dims, width);
    if (bigEndian) swapBytes(target, width);
  });
}

function swapBytes(bytes: Uint8Array, width: number): void {
  for (let start = 0; start < bytes.length; start += width) {
    for (let low = start, high = start + width - 1; low < high; low++, high--) {
      [bytes[low], bytes[high]] = [bytes[high], bytes[low]];
    }
  }
}

function toRowMajor(bytes: Uint8Array, rowMajor: Uint8Array, dims: readonly number[], width: number): void {
  const strides = dims.map((_, axis) => elementCount(dims.slice(0, axis)) * width);
  const index = dims.map(() => 0);
  for (let target = 0, source = 0; target < bytes.length; target += width) {
    for (let i = 0; i < width; i++) rowMajor[target + i] = bytes[source + i];
    for (let axis = dims.length - 1; axis >= 0; axis--) {
      source += strides[axis];
      if (++index[axis] < dims[axis]) break;
      source -= strides[axis] * dims[axis];
      index[axis] = 0;
    }
  }
}
