import { decode } from 'fast-png';
import { InputError, messageOf, printable } from '../../../graph/errors.js';
import { concatBytes } from '../../../graph/files/bytes.js';
import { crc32 } from '../../../graph/files/crc32.js';
import { checkLimit } from '../../../graph/files/limits.js';
import { IGNORED_LABEL, type ClassMap } from '../../dataset.js';
import { fileTypeOf, orientationIn, viewOf, type PictureHeader } from './header.js';

const SIGNATURE_BYTES = 8;
const INTERLACE_OFFSET = 28;

/** Each chunk, with its length before it and its checksum after it. The last may pass the end of the bytes. */
function* chunksOf(bytes: Uint8Array): Generator<[type: string, start: number, end: number]> {
  const view = viewOf(bytes);
  for (let at = SIGNATURE_BYTES; at + 12 <= bytes.length;) {
    const type = String.fromCharCode(bytes[at + 4], bytes[at + 5], bytes[at + 6], bytes[at + 7]);
    const end = at + 12 + view.getUint32(at);
    yield [type, at, end];
    if (type === 'IEND') return;
    at = end;
  }
}

/** Undefined if the bytes end before the pixels start. */
export function pngHeader(bytes: Uint8Array): PictureHeader | undefined {
  const view = viewOf(bytes);
  let header: PictureHeader | undefined;
  for (const [type, start, end] of chunksOf(bytes)) {
    if (type === 'IDAT') return header?.width && header.height ? header : undefined;
    if (end > bytes.length) break;
    if (type === 'IHDR' && end - start === 25) {
      const [width, height] = [view.getUint32(start + 8), view.getUint32(start + 12)];
      header = { width, height, bits: bytes[start + 16], orientation: 1 };
    }
    if (type === 'eXIf' && header)
      header = { ...header, orientation: orientationIn(bytes.subarray(start + 8, end)), exif: [start, end] };
  }
  return undefined;
}

/** Whether it is complete, and each chunk has its checksum. */
export function isSoundPng(bytes: Uint8Array, checksum: typeof crc32 = crc32): boolean {
  const view = viewOf(bytes);
  for (const [type, start, end] of chunksOf(bytes)) {
    if (end > bytes.length || checksum(bytes.subarray(start + 4, end - 4)) !== view.getUint32(end - 4)) break;
    if (type === 'IEND') return true;
  }
  return false;
}

/** The samples as they are stored: a palette is not looked up. */
function storedSamples(bytes: Uint8Array, checksum: typeof crc32): ReturnType<typeof decode> {
  const type = fileTypeOf(bytes);
  if (type !== 'PNG')
    throw new InputError(`A mask must be a PNG file${type ? `, and this is ${type}` : ''}. Save it as one.`);
  const header = pngHeader(bytes);
  if (!header || !isSoundPng(bytes, checksum))
    throw new InputError('The mask is truncated or damaged. Replace or remove it.');
  checkLimit('pixels', header.width * header.height);
  if (header.bits < 8 && bytes[INTERLACE_OFFSET])
    throw new InputError('The mask is interlaced and has under 8 bits. Save it without interlacing.');
  const needed = Array.from(chunksOf(bytes)).filter(([chunk]) => /^[A-Z]/.test(chunk));
  const parts = needed.map(([, start, end]) => bytes.subarray(start, end));
  try {
    return decode(concatBytes([bytes.subarray(0, SIGNATURE_BYTES), ...parts]));
  } catch (cause) {
    throw new InputError(`The mask cannot be decoded (${printable(messageOf(cause))}).`, { cause });
  }
}

/** A mask's labels: the indices of a palette PNG, or the levels of a grey one. */
export function decodeClassMap(bytes: Uint8Array, checksum: typeof crc32 = crc32): ClassMap {
  const { width, height, depth, channels, data: samples } = storedSamples(bytes, checksum);
  if (depth === 8 && channels === 1) return { width, height, data: samples as Uint8Array };
  const data = new Uint8Array(width * height);
  if (depth < 8) {
    const rowBytes = Math.ceil((width * depth) / 8);
    for (let y = 0, at = 0; y < height; y++)
      for (let bit = 0; bit < width * depth; bit += depth)
        data[at++] = (samples[y * rowBytes + (bit >> 3)] >> (8 - depth - (bit & 7))) & ((1 << depth) - 1);
    return { width, height, data };
  }
  for (let i = 0; i < data.length; i++) {
    const level = samples[channels * i];
    if (channels > 2 && (samples[channels * i + 1] !== level || samples[channels * i + 2] !== level))
      throw new InputError(
        "The mask holds colours. Save it with a palette, or with each class's number as its grey level.",
      );
    if (level > IGNORED_LABEL && level !== 0xffff)
      throw new InputError(`The mask holds the label ${level}. Labels go up to 254, and 255 is ignored.`);
    data[i] = level;
  }
  return { width, height, data };
}
