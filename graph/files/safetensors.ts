import { InputError, quote } from '../errors.js';
import { bytesPerElement, type DataType } from '../tensor/data-type.js';
import { tensorFromBytes } from '../tensor/deferred.js';
import { bytesOf, elementCount, type TensorData } from '../tensor/tensor.js';
import { ByteReader, concatBytes, decodeUtf8, encodeUtf8, startsWith } from './bytes.js';
import { checkLimit } from './limits.js';

const SUBJECT = 'The safetensors file';
const METADATA = '__metadata__';
const LENGTH_BYTES = 8;
const BFLOAT16 = 'BF16';

const DTYPES: Record<DataType, string> = {
  bool: 'BOOL',
  int8: 'I8',
  int16: 'I16',
  int32: 'I32',
  int64: 'I64',
  uint8: 'U8',
  uint16: 'U16',
  uint32: 'U32',
  uint64: 'U64',
  float16: 'F16',
  float32: 'F32',
  float64: 'F64',
};

const TYPE_BY_DTYPE = new Map(Object.entries(DTYPES).map(([type, dtype]) => [dtype, type as DataType]));

export interface Safetensors {
  tensors: Map<string, TensorData>;
  metadata: Map<string, string>;
}

interface Entry {
  dtype: string;
  shape: readonly number[];
  data_offsets: [number, number];
}

/** The format has no magic number: it opens with a length far below 2^32, then JSON. */
export function isSafetensors(bytes: Uint8Array): boolean {
  return startsWith(bytes, '\0\0\0\0{', 4);
}

function damaged(why: string): InputError {
  return new InputError(`${SUBJECT} is damaged: ${why}. Copy or download it again.`);
}

/** Tensors share the memory of `bytes`. bfloat16 is widened to float32. */
export function readSafetensors(bytes: Uint8Array): Safetensors {
  if (!isSafetensors(bytes)) throw new InputError('This is not a safetensors file.');
  const reader = new ByteReader(bytes, SUBJECT);
  const header = parseHeader(reader.take(reader.uint64()));
  const metadata = toMetadata(header.get(METADATA) ?? {});
  header.delete(METADATA);
  const entries = Array.from(header, ([name, entry]) => ({ ...toEntry(name, entry), name }));
  entries.sort(({ data_offsets: a }, { data_offsets: b }) => a[0] - b[0] || a[1] - b[1]);

  const dataStart = reader.offset;
  const tensors = new Map<string, TensorData>();
  for (const entry of entries) {
    const [begin, end] = entry.data_offsets;
    if (dataStart + begin !== reader.offset) throw damaged(`${quote(entry.name)} is out of place`);
    tensors.set(entry.name, toTensor(entry.name, entry, reader.take(end - begin)));
  }
  if (!reader.done) throw damaged('bytes follow its last tensor');
  return { tensors, metadata };
}

function parseHeader(bytes: Uint8Array): Map<string, unknown> {
  checkLimit('headerBytes', bytes.length);
  try {
    return new Map(Object.entries(JSON.parse(decodeUtf8(bytes) ?? '') as object));
  } catch {
    throw damaged('its header is not JSON');
  }
}

function toMetadata(value: unknown): Map<string, string> {
  if (typeof value !== 'object' || Object.values(value!).some((text) => typeof text !== 'string')) {
    throw damaged('its metadata is not text');
  }
  return new Map(Object.entries(value as Record<string, string>));
}

function isSizes(value: unknown): value is number[] {
  return Array.isArray(value) && value.every((size) => Number.isSafeInteger(size) && size >= 0);
}

function toEntry(name: string, value: unknown): Entry {
  const { dtype, shape, data_offsets } = (value ?? {}) as Partial<Entry>;
  if (typeof dtype !== 'string' || !isSizes(shape) || !isSizes(data_offsets) || data_offsets.length !== 2) {
    throw damaged(`${quote(name)} lacks a type, shape or place`);
  }
  checkLimit('rank', shape.length);
  return { dtype, shape, data_offsets };
}

function toTensor(name: string, { dtype, shape }: Entry, bytes: Uint8Array): TensorData {
  const type = dtype === BFLOAT16 ? 'uint16' : TYPE_BY_DTYPE.get(dtype);
  if (!type) throw new InputError(`Tensor ${quote(name)} has the unsupported type ${quote(dtype)}.`);
  if (bytes.length !== elementCount(shape) * bytesPerElement(type)) {
    throw damaged(`${quote(name)} has ${bytes.length} bytes for the shape [${shape}]`);
  }
  const tensor = tensorFromBytes(type, shape, bytes);
  if (dtype !== BFLOAT16) return tensor;
  const bits = new Uint32Array(tensor.data as Uint16Array).map((high) => high << 16);
  return { type: 'float32', dims: shape, data: new Float32Array(bits.buffer) };
}

export function writeSafetensors(
  tensors: ReadonlyMap<string, TensorData>,
  metadata: ReadonlyMap<string, string> = new Map(),
): Uint8Array {
  if (tensors.has(METADATA)) throw new InputError(`safetensors reserves the name '${METADATA}'. Rename it.`);
  // Widest first, so that every tensor is aligned without padding, which the format forbids.
  const ordered = [...tensors].sort(([, a], [, b]) => bytesPerElement(b.type) - bytesPerElement(a.type));
  const header = new Map<string, Entry | Record<string, string>>();
  if (metadata.size > 0) header.set(METADATA, Object.fromEntries(metadata));
  let end = 0;
  for (const [name, { type, dims, data }] of ordered) {
    header.set(name, { dtype: DTYPES[type], shape: dims, data_offsets: [end, end + data.byteLength] });
    end += data.byteLength;
  }
  const json = encodeUtf8(JSON.stringify(Object.fromEntries(header)));
  const padding = encodeUtf8(' '.repeat(-json.length & 7));
  const length = new Uint8Array(LENGTH_BYTES);
  new DataView(length.buffer).setUint32(0, json.length + padding.length, true);
  return concatBytes([length, json, padding, ...ordered.map(([, tensor]) => bytesOf(tensor))]);
}
