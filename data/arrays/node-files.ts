// Reads the rows of .npy and .npz files as they are needed, so that their size does not matter.
import {
  closeSync,
  createReadStream,
  fstatSync,
  mkdtempSync,
  openSync,
  readSync,
  rmSync,
  writeSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { constants, createInflateRaw, inflateRawSync } from 'node:zlib';
import { inFile, InputError, messageOf, printable, quote } from '../../graph/errors.js';
import { fileError } from '../../graph/files/node-files.js';
import { isNpy, readNpy, readNpyHeader } from '../../graph/files/npy.js';
import { arraysAmong } from '../../graph/files/npz.js';
import { isNumeric, readArray, typeFromDescr } from '../../graph/files/numpy-array.js';
import {
  dataOffsetOf,
  isStored,
  isZip,
  listZip,
  readZipEntry,
  type ZipEntry,
} from '../../graph/files/zip.js';
import { byteLengthOf } from '../../graph/tensor/tensor.js';
import { inMemory, type ArrayDataset, type SampleArray } from '../dataset.js';

/** An array up to this size is read whole, and its checksum verified. */
const MOST_BYTES_HELD = 2 ** 25;
/** Enough for a header of either format, and for the list of entries. */
const HEADER_BYTES = 2 ** 18;
const MOST_BYTES_AT_ONCE = 2 ** 30;

const closing = new FinalizationRegistry<number>((descriptor) => closeSync(descriptor));

/** Stays open for as long as an array may read from it. */
class OpenFile {
  constructor(readonly descriptor: number) {
    closing.register(this, descriptor);
  }

  get size(): number {
    return fstatSync(this.descriptor).size;
  }

  readInto(target: Uint8Array, position: number): void {
    for (let done = 0; done < target.length;) {
      const count = readSync(
        this.descriptor,
        target,
        done,
        Math.min(target.length - done, MOST_BYTES_AT_ONCE),
        position + done,
      );
      if (count === 0)
        throw new InputError('A file of arrays is truncated, or shrank while it was being read.');
      done += count;
    }
  }

  /** Fewer at the end of the file. */
  read(position: number, length: number): Uint8Array {
    const bytes = new Uint8Array(Math.max(Math.min(length, this.size - position), 0));
    this.readInto(bytes, position);
    return bytes;
  }
}

/** Where the bytes of a .npy file lie. */
type Place = { file: OpenFile; start: number };

function onDisk(head: Uint8Array, size: number, locate: () => Promise<Place>): SampleArray {
  const header = readNpyHeader(head);
  const { dims, offset } = header;
  const type = typeFromDescr(header.descr);
  if (offset + byteLengthOf({ type, dims }) !== size)
    throw new InputError('An array is truncated or damaged. Copy or download it again.');
  const width = byteLengthOf({ type, dims: dims.slice(1) });
  let place: Promise<Place> | undefined;
  return {
    type,
    dims,
    async rows(indices) {
      const { file, start } = await (place ??= locate());
      const bytes = new Uint8Array(indices.length * width);
      for (let i = 0; i < indices.length; i++)
        file.readInto(bytes.subarray(i * width, (i + 1) * width), start + offset + indices[i] * width);
      const rows = readArray({ ...header, dims: dims.with(0, indices.length) }, bytes);
      return { type, dims: rows.dims, data: rows.data };
    },
  };
}

/** Compressed data cannot be read from its middle. The copy has no name, so it goes with the process. */
async function unpack(path: string, start: number, entry: ZipEntry): Promise<Place> {
  const folder = mkdtempSync(join(tmpdir(), 'dragon-onnx-'));
  const file = new OpenFile(openSync(join(folder, 'array.npy'), 'w+'));
  rmSync(folder, { recursive: true });
  try {
    await pipeline(
      createReadStream(path, { start, end: start + entry.packedSize - 1 }),
      createInflateRaw({ chunkSize: 2 ** 20 }),
      async (chunks) => {
        for await (const chunk of chunks as AsyncIterable<Buffer>) {
          for (let done = 0; done < chunk.length;) done += writeSync(file.descriptor, chunk, done);
          if (file.size > entry.size) throw new Error('it is longer than it says');
        }
      },
    );
  } catch (cause) {
    throw new InputError(
      `Cannot unpack ${quote(entry.name)} of ${quote(path)} into ${quote(tmpdir())}: ${printable(messageOf(cause))}.`,
      { cause },
    );
  }
  return { file, start: 0 };
}

/** Fortran order scatters each row over the whole array. */
function isReadWhole(head: Uint8Array, size: number): boolean {
  return size <= MOST_BYTES_HELD || readNpyHeader(head).fortranOrder;
}

function inflateHead(packed: Uint8Array): Uint8Array {
  try {
    return inflateRawSync(packed.subarray(0, 2 ** 12), { finishFlush: constants.Z_SYNC_FLUSH });
  } catch (cause) {
    throw new InputError('The archive is damaged. Copy or download it again.', { cause });
  }
}

/** Undefined for strings and objects, which no model takes. */
function openEntry(path: string, file: OpenFile, entry: ZipEntry): SampleArray | undefined {
  const local = { ...entry, offset: 0 };
  const skipped = dataOffsetOf(file.read(entry.offset, HEADER_BYTES), local);
  const start = entry.offset + skipped;
  const packed = file.read(start, Math.min(entry.packedSize, HEADER_BYTES));
  const head = isStored(entry) ? packed : inflateHead(packed);
  if (!isNumeric(readNpyHeader(head).descr)) return undefined;
  if (isReadWhole(head, entry.size))
    return inMemory(readNpy(readZipEntry(file.read(entry.offset, skipped + entry.packedSize), local)));
  return onDisk(head, entry.size, async () =>
    isStored(entry) ? { file, start } : unpack(path, start, entry),
  );
}

function openFile(path: string): { file: OpenFile; head: Uint8Array } {
  try {
    const file = new OpenFile(openSync(path, 'r'));
    return { file, head: file.read(0, HEADER_BYTES) };
  } catch (cause) {
    throw fileError('read', path, cause);
  }
}

/** The one array of a .npy file, or the named arrays of a .npz file. */
export function openArrays(path: string): SampleArray | ArrayDataset {
  const { file, head } = openFile(path);
  return inFile(path, () => {
    if (isNpy(head))
      return isReadWhole(head, file.size)
        ? inMemory(readNpy(file.read(0, file.size)))
        : onDisk(head, file.size, async () => ({ file, start: 0 }));
    if (!isZip(head))
      throw new InputError('This is not a .npy or .npz file. Write it with numpy.save or numpy.savez.');
    const origin = Math.max(file.size - 64 * HEADER_BYTES, 0);
    const entries = arraysAmong(listZip(file.read(origin, Infinity), origin));
    const arrays = Array.from(entries, ([name, entry]) => [name, openEntry(path, file, entry)] as const);
    return {
      kind: 'arrays',
      name: path,
      arrays: new Map(arrays.filter((pair): pair is [string, SampleArray] => !!pair[1])),
    };
  });
}
