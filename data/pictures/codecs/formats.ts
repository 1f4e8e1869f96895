import { printable, quote } from '../../../graph/errors.js';
import { BrokenPictureError, PICTURE_FORMATS } from '../picture.js';
import { fileTypeOf, type PictureHeader } from './header.js';
import { jpegHeader } from './jpeg.js';
import { pngHeader } from './png.js';

/** The header of a JPEG or PNG file, of which the start is mostly enough. Others need a decoder. */
export function readHeader(bytes: Uint8Array): PictureHeader | undefined {
  const type = fileTypeOf(bytes);
  return type === 'JPEG' ? jpegHeader(bytes) : type === 'PNG' ? pngHeader(bytes) : undefined;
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
