import { printable, quote } from '../../../graph/errors.js';
import { BrokenPictureError, PICTURE_FORMATS } from '../picture.js';
import { fileTypeOf, viewOf, type PictureHeader } from './header.js';
import { isSoundJpeg, jpegHeader } from './jpeg.js';
import { isSoundPng, pngHeader } from './png.js';

/** The header of a JPEG or PNG file, of which the start is mostly enough. Others need a decoder. */
export function readHeader(bytes: Uint8Array): PictureHeader | undefined {
  const type = fileTypeOf(bytes);
  return type === 'JPEG' ? jpegHeader(bytes) : type === 'PNG' ? pngHeader(bytes) : undefined;
}

const GIF_TRAILER = 0x3b;

/** Whether a file whose header can be read is whole, as far as that shows without decoding it. */
export function looksWhole(bytes: Uint8Array, crc32: (bytes: Uint8Array) => number): boolean {
  switch (fileTypeOf(bytes)) {
    case 'JPEG':
      return isSoundJpeg(bytes);
    case 'PNG':
      return isSoundPng(bytes, crc32);
    case 'WebP':
      return viewOf(bytes).getUint32(4, true) + 8 === bytes.length;
    case 'BMP':
      return viewOf(bytes).getUint32(2, true) === bytes.length;
    case 'GIF':
      return bytes.at(-1) === GIF_TRAILER && bytes.at(-2) === 0;
    default:
      return false;
  }
}

/** Says what the file is, where that helps more than the decoder's own `reason`. */
export function brokenPicture(
  name: string,
  bytes: Uint8Array | undefined,
  reason: string,
  cause: unknown,
): BrokenPictureError {
  const type = bytes && fileTypeOf(bytes);
  const isForeign = type && !PICTURE_FORMATS.split(/, | or /).includes(type);
  const fault = isForeign
    ? `: its format is ${type}. Save it as ${PICTURE_FORMATS}.`
    : ` (${bytes?.length === 0 ? 'the file is empty' : printable(reason.split('\n')[0].replace(/[.:]\s*$/, ''))}). Replace or remove it.`;
  return new BrokenPictureError(`Cannot read the picture ${quote(name)}${fault}`, { cause });
}
