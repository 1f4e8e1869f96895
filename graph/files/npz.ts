import { Zip, ZipPassThrough } from 'fflate';
import { InputError, quote } from '../errors.js';
import type { TensorData } from '../tensor/tensor.js';
import { concatBytes } from './bytes.js';
import { checkLimit } from './limits.js';
import { npyParts, readNpy } from './npy.js';
import { isZip, listZip, readZipEntry, type ZipEntry } from './zip.js';

const EXTENSION = '.npy';
/** The first date that a zip file can hold, so that equal tensors give equal files. */
const FIXED_DATE = new Date(1980, 0, 1);
/** fflate writes no zip64 records. */
const MOST_WRITTEN = { entries: 0xffff, bytes: 0xffffffff };

export function readNpz(bytes: Uint8Array): Map<string, TensorData> {
  if (!isZip(bytes)) throw new InputError('This is not a .npz file. Write one with numpy.savez.');
  const entries = listZip(bytes);
  checkLimit(
    'unpackedBytes',
    entries.reduce((total, { size }) => total + size, 0),
  );
  return new Map(
    Array.from(arraysAmong(entries), ([name, entry]) => [name, readEntry(name, readZipEntry(bytes, entry))]),
  );
}

/** The entries of an .npz file, by the names of their arrays. */
export function arraysAmong(entries: readonly ZipEntry[]): Map<string, ZipEntry> {
  const arrays = new Map<string, ZipEntry>();
  for (const entry of entries) {
    if (entry.name.endsWith('/') || entry.name.startsWith('__MACOSX/')) continue;
    if (!entry.name.endsWith(EXTENSION)) throw notAnArray(entry);
    const name = entry.name.slice(0, -EXTENSION.length);
    if (arrays.has(name)) throw new InputError(`The .npz file holds ${quote(name)} twice.`);
    arrays.set(name, entry);
  }
  return arrays;
}

function notAnArray({ name }: ZipEntry): InputError {
  return new InputError(
    name.endsWith('data.pkl')
      ? 'This is a PyTorch checkpoint, not a .npz file. Load it in PyTorch and write its tensors with numpy.savez.'
      : `This zip archive is not a .npz file: it holds ${quote(name)}. Unpack it first.`,
  );
}

function readEntry(name: string, content: Uint8Array): TensorData {
  try {
    return readNpy(content);
  } catch (error) {
    throw error instanceof InputError ? new InputError(`Array ${quote(name)}: ${error.message}`) : error;
  }
}

/** Uncompressed, as `numpy.savez` writes it. */
export function writeNpz(tensors: ReadonlyMap<string, TensorData>): Uint8Array {
  const chunks: Uint8Array[] = [];
  const zip = new Zip((error, chunk) => {
    if (error) throw error;
    chunks.push(chunk);
  });
  for (const [name, tensor] of tensors) {
    const file = new ZipPassThrough(name + EXTENSION);
    file.mtime = FIXED_DATE;
    zip.add(file);
    npyParts(tensor).forEach((part, i, parts) => file.push(part, i === parts.length - 1));
  }
  zip.end();
  const length = chunks.reduce((total, chunk) => total + chunk.length, 0);
  if (tensors.size > MOST_WRITTEN.entries || length > MOST_WRITTEN.bytes) {
    throw new InputError('A .npz file is written with at most 65,535 tensors and 4 GB. Write fewer at once.');
  }
  return concatBytes(chunks);
}
