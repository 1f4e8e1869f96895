import { crc32 } from '../../../graph/files/crc32.js';
import { orientationIn, viewOf, type PictureHeader } from './header.js';

const SIGNATURE_BYTES = 8;

/** Each chunk, with its length before it and its checksum after it. The last may pass the end of the bytes. */
export function* chunksOf(bytes: Uint8Array): Generator<[type: string, start: number, end: number]> {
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
