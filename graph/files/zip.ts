import { Inflate } from 'fflate';
import { InputError, messageOf, printable, quote } from '../errors.js';
import { ByteReader, concatBytes, decodeLatin1, decodeUtf8, startsWith } from './bytes.js';
import { crc32 } from './crc32.js';
import { checkLimit } from './limits.js';

// fflate's own unzip allocates what the headers claim, copies stored entries and checks no sums.

const SUBJECT = 'The archive';
const DIRECTORY_ENTRY = 'PK\x01\x02';
const LOCAL_HEADER = 'PK\x03\x04';
const END = 'PK\x05\x06';
const END_LOCATOR_64 = 'PK\x06\x07';
const END_LENGTH = 22;
const LOCATOR_LENGTH = 20;
const LONGEST_COMMENT = 0xffff;
const IN_ZIP64_FIELD = 0xffffffff;
const STORED = 0;
const DEFLATED = 8;
const INFLATE_STEP = 1 << 16;

export interface ZipEntry {
  name: string;
  method: number;
  encrypted: boolean;
  crc: number;
  size: number;
  packedSize: number;
  offset: number;
}

export function isZip(bytes: Uint8Array): boolean {
  return startsWith(bytes, LOCAL_HEADER) || startsWith(bytes, END);
}

function damaged(why: string): InputError {
  return new InputError(`${SUBJECT} is truncated or damaged: ${why}. Copy or download it again.`);
}

/** `bytes` may be just the end of the archive, from `origin` on. */
export function listZip(bytes: Uint8Array, origin: number = 0): ZipEntry[] {
  const { count, offset } = findDirectory(bytes, origin);
  if (offset < origin) throw damaged('the list of entries is not at its end');
  checkLimit('entries', count);
  const reader = new ByteReader(bytes, SUBJECT, offset - origin);
  const entries: ZipEntry[] = [];
  while (startsWith(bytes, DIRECTORY_ENTRY, reader.offset)) entries.push(readDirectoryEntry(reader));
  if (entries.length !== count) throw damaged(`it lists ${entries.length} of its ${count} entries`);
  if (entries.reduce((total, { packedSize }) => total + packedSize, 0) > origin + bytes.length)
    throw damaged('its entries are larger than the file');
  return entries;
}

function findDirectory(bytes: Uint8Array, origin: number): { count: number; offset: number } {
  const earliest = Math.max(0, bytes.length - END_LENGTH - LONGEST_COMMENT);
  let end = bytes.length - END_LENGTH;
  while (end >= earliest && !startsWith(bytes, END, end)) end--;
  if (end < earliest) throw damaged('the list of entries at its end is missing');
  const at = (offset: number): ByteReader => new ByteReader(bytes, SUBJECT, offset);
  const locator = end - LOCATOR_LENGTH;
  if (!startsWith(bytes, END_LOCATOR_64, locator)) {
    return { count: at(end + 10).uint16(), offset: at(end + 16).uint32() };
  }
  const end64 = at(locator + 8).uint64() - origin;
  return { count: at(end64 + 32).uint64(), offset: at(end64 + 48).uint64() };
}

function readDirectoryEntry(reader: ByteReader): ZipEntry {
  reader.skip(8);
  const [flags, method] = [reader.uint16(), reader.uint16()];
  reader.skip(4);
  const [crc, packedSize, size] = [reader.uint32(), reader.uint32(), reader.uint32()];
  const [nameLength, extraLength, commentLength] = [reader.uint16(), reader.uint16(), reader.uint16()];
  reader.skip(8);
  const offset = reader.uint32();
  const name = reader.take(nameLength);
  const zip64 = findZip64Field(reader.take(extraLength));
  reader.skip(commentLength);
  const widen = (value: number): number => (value === IN_ZIP64_FIELD && zip64 ? zip64.uint64() : value);
  return {
    name: decodeUtf8(name) ?? decodeLatin1(name),
    method,
    encrypted: (flags & 1) === 1,
    crc,
    size: widen(size),
    packedSize: widen(packedSize),
    offset: widen(offset),
  };
}

function findZip64Field(extra: Uint8Array): ByteReader | undefined {
  const reader = new ByteReader(extra, SUBJECT);
  while (reader.offset + 4 <= extra.length) {
    const id = reader.uint16();
    const field = reader.take(reader.uint16());
    if (id === 1) return new ByteReader(field, SUBJECT);
  }
  return undefined;
}

/** Where an entry's data begins, once its own header has been checked. */
export function dataOffsetOf(bytes: Uint8Array, entry: ZipEntry): number {
  if (entry.encrypted || (entry.method !== STORED && entry.method !== DEFLATED)) {
    throw new InputError(
      `The entry ${quote(entry.name)} is encrypted or has an unusual compression. Write it with numpy.savez.`,
    );
  }
  const reader = new ByteReader(bytes, SUBJECT, entry.offset + 26);
  const [nameLength, extraLength] = [reader.uint16(), reader.uint16()];
  const name = reader.take(nameLength);
  if ((decodeUtf8(name) ?? decodeLatin1(name)) !== entry.name) {
    throw damaged(`${quote(entry.name)} is not where it is listed`);
  }
  return reader.offset + extraLength;
}

export function isStored({ method }: ZipEntry): boolean {
  return method === STORED;
}

/** A stored entry shares the archive's memory. */
export function readZipEntry(bytes: Uint8Array, entry: ZipEntry): Uint8Array {
  const reader = new ByteReader(bytes, SUBJECT, dataOffsetOf(bytes, entry));
  checkLimit('tensorBytes', entry.size);
  const packed = reader.take(entry.packedSize);
  const content = isStored(entry) ? packed : inflate(packed, entry);
  if (content.length !== entry.size || crc32(content) !== entry.crc) {
    throw damaged(`${quote(entry.name)} fails its checksum`);
  }
  return content;
}

/** Memory grows with what really comes out, and stops soon after the declared size. */
function inflate(packed: Uint8Array, { name, size }: ZipEntry): Uint8Array {
  const chunks: Uint8Array[] = [];
  let length = 0;
  const stream = new Inflate((chunk) => {
    chunks.push(chunk);
    length += chunk.length;
  });
  try {
    for (let start = 0; start < packed.length && length <= size; start += INFLATE_STEP) {
      stream.push(packed.subarray(start, start + INFLATE_STEP), start + INFLATE_STEP >= packed.length);
    }
  } catch (error) {
    throw damaged(`${quote(name)} does not unpack (${printable(messageOf(error))})`);
  }
  return concatBytes(chunks);
}
