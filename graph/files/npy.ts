import { InputError, quote } from '../errors.js';
import { bytesOf, type TensorData } from '../tensor/tensor.js';
import { ByteReader, concatBytes, decodeLatin1, encodeUtf8, startsWith } from './bytes.js';
import { descrOf, readArray, type ArrayLayout } from './numpy-array.js';

const MAGIC = '\x93NUMPY';
const ALIGNMENT = 64;
/** The most that version 1 can state. Only structured types, which we do not read, need more. */
const LONGEST_HEADER = 0xffff;

export function isNpy(bytes: Uint8Array): boolean {
  return startsWith(bytes, MAGIC);
}

/** The array's layout, and where its values begin. `bytes` need hold no more than the header. */
export function readNpyHeader(bytes: Uint8Array): ArrayLayout & { offset: number } {
  if (!isNpy(bytes)) throw new InputError('This is not a .npy file. Write one with numpy.save.');
  const reader = new ByteReader(bytes, 'The .npy file', MAGIC.length);
  const [major] = reader.take(2);
  if (major < 1 || major > 3) throw new InputError(`Version ${major} of the .npy format is not supported.`);
  const header = reader.take(major === 1 ? reader.uint16() : reader.uint32());
  return { ...parseHeader(decodeLatin1(header.subarray(0, LONGEST_HEADER))), offset: reader.offset };
}

export function readNpy(bytes: Uint8Array): TensorData {
  const header = readNpyHeader(bytes);
  return readArray(header, bytes.subarray(header.offset));
}

function parseHeader(header: string): ArrayLayout {
  const descr = /['"]descr['"]\s*:\s*(?:['"]([^'"]*)['"]|\[)/.exec(header);
  const order = /['"]fortran_order['"]\s*:\s*(True|False)/.exec(header);
  const shape = /['"]shape['"]\s*:\s*\(([\dL,\s]*)\)/.exec(header);
  if (!descr || !order || !shape) {
    throw new InputError(`The .npy file has a damaged header: ${quote(header.trim())}. Save it again.`);
  }
  return {
    descr: descr[1] ?? 'structured',
    fortranOrder: order[1] === 'True',
    dims: (shape[1].match(/\d+/g) ?? []).map(Number),
  };
}

/** The header, then the tensor's own memory. */
export function npyParts(tensor: TensorData): Uint8Array[] {
  const shape = `${tensor.dims.join(', ')}${tensor.dims.length === 1 ? ',' : ''}`;
  const text = `{'descr': '${descrOf(tensor.type)}', 'fortran_order': False, 'shape': (${shape}), }`;
  const prefixLength = MAGIC.length + 4;
  const length = Math.ceil((prefixLength + text.length + 1) / ALIGNMENT) * ALIGNMENT - prefixLength;
  const magic = Array.from(MAGIC, (character) => character.charCodeAt(0));
  const prefix = Uint8Array.of(...magic, 1, 0, length & 0xff, length >> 8);
  return [prefix, encodeUtf8(`${text.padEnd(length - 1)}\n`), bytesOf(tensor)];
}

export function writeNpy(tensor: TensorData): Uint8Array {
  return concatBytes(npyParts(tensor));
}
