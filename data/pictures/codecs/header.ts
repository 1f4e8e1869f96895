// What a picture's file says of itself. A decoder takes about a millisecond to say as much, which is too slow for
// a whole dataset.
import { startsWith } from '../../../graph/files/bytes.js';
import type { Size } from '../picture.js';

/** The size is the stored one, before any turn. */
export interface PictureHeader extends Size {
  /** EXIF's, from 1 to 8. */
  orientation: number;
  /** In one channel. */
  bits: number;
  isCmyk?: boolean;
  /** The bytes that state the orientation. The file is still sound without them. */
  exif?: readonly [start: number, end: number];
}

/** The offset and the bytes that show each type. */
const SIGNATURES = [
  ['JPEG', 0, '\xff\xd8\xff'],
  ['PNG', 0, '\x89PNG'],
  ['WebP', 8, 'WEBP'],
  ['GIF', 0, 'GIF8'],
  ['BMP', 0, 'BM'],
  ['TIFF', 0, 'II*\0'],
  ['TIFF', 0, 'MM\0*'],
  ['AVIF', 4, 'ftypavif'],
  ['HEIC', 4, 'ftyphe'],
  ['HEIC', 4, 'ftypmif1'],
  ['JPEG 2000', 4, 'jP  '],
  ['JPEG XL', 4, 'JXL '],
  ['JPEG XL', 0, '\xff\x0a'],
  ['DICOM', 128, 'DICM'],
  ['Photoshop', 0, '8BPS'],
  ['PDF', 0, '%PDF'],
  ['HTML', 0, '<!DOCTYPE html'],
  ['HTML', 0, '<html'],
  ['Git LFS pointer', 0, 'version https://git-lfs'],
] as const;

/** Enough of a file for `fileTypeOf`. */
export const SIGNATURE_BYTES = 256;

export type FileType = (typeof SIGNATURES)[number][0];

/** By its bytes, since a file's name often lies. */
export function fileTypeOf(bytes: Uint8Array): FileType | undefined {
  return SIGNATURES.find(([, offset, magic]) => startsWith(bytes, magic, offset))?.[0];
}

export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

const ORIENTATION_TAG = 0x112;

/** From EXIF data, which is laid out as a TIFF file is. */
export function orientationIn(exif: Uint8Array): number {
  if (exif.length < 8) return 1;
  const [view, little] = [viewOf(exif), exif[0] === 0x49];
  const start = view.getUint32(4, little) + 2;
  if (start > exif.length) return 1;
  const end = Math.min(start + 12 * view.getUint16(start - 2, little), exif.length);
  for (let at = start; at + 12 <= end; at += 12) {
    if (view.getUint16(at, little) !== ORIENTATION_TAG) continue;
    const isLong = view.getUint16(at + 2, little) === 4;
    const value = isLong ? view.getUint32(at + 8, little) : view.getUint16(at + 8, little);
    return value >= 1 && value <= 8 ? value : 1;
  }
  return 1;
}

export function uprightSize({ width, height, orientation }: PictureHeader): Size {
  return orientation > 4 ? { width: height, height: width } : { width, height };
}
