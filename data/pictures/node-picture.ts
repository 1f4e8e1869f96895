import { readFile } from 'node:fs/promises';
import type { Sharp, SharpOptions } from 'sharp';
import { reasonOf } from '../../graph/files/node-files.js';
import { bmpSize, decodeBmp } from './codecs/bmp.js';
import { brokenPicture, readHeader } from './codecs/formats.js';
import { fileTypeOf, uprightSize, type PictureHeader } from './codecs/header.js';
import { lacksEndMarker, withEndMarker } from './codecs/jpeg.js';
import type { Picture, Pixels } from './picture.js';
import { resample } from './resample.js';

/** sharp is loaded at first use, since most programs never need its library. */
export async function withSharp(input?: string | Uint8Array, options?: SharpOptions): Promise<Sharp> {
  const { default: sharp } = await import('sharp');
  return input === undefined ? sharp(options) : sharp(input, options);
}

function fromRaw({ width, height, data }: Pixels, channels: 3 | 4): Promise<Sharp> {
  return withSharp(data, { raw: { width, height, channels } });
}

/** Without a profile, as Pillow and OpenCV do it. */
async function cmykToRgb(image: Sharp): Promise<Pixels> {
  const { data: inks, info } = await image
    .pipelineColourspace('cmyk')
    .toColourspace('cmyk')
    .raw()
    .toBuffer({ resolveWithObject: true });
  const { width, height, channels } = info;
  const data = new Uint8Array(3 * width * height);
  for (let from = 0, to = 0; to < data.length; from += channels)
    for (let c = 0; c < 3; c++) data[to++] = ((255 - inks[from + c]) * (255 - inks[from + 3])) / 255 + 0.5;
  return { width, height, data };
}

async function headerOf(bytes: Uint8Array): Promise<PictureHeader> {
  const known = readHeader(bytes);
  if (known) return known;
  if (fileTypeOf(bytes) === 'BMP') return { ...bmpSize(bytes), orientation: 1, bits: 8 };
  const { width, height, orientation = 1, depth, space } = await (await withSharp(bytes)).metadata();
  return { width, height, orientation, bits: depth.endsWith('char') ? 8 : 16, isCmyk: space === 'cmyk' };
}

async function decoderOf(bytes: Uint8Array, upright: boolean): Promise<Sharp> {
  const type = fileTypeOf(bytes);
  if (type === 'BMP') return fromRaw(decodeBmp(bytes), 4);
  const isOpenEnded = type === 'JPEG' && lacksEndMarker(bytes);
  const image = await withSharp(isOpenEnded ? withEndMarker(bytes) : bytes, {
    // Many cameras write files that deserve a warning, and every viewer shows them. But once a JPEG has been
    // given its end, a warning is all that shows that pixels are missing too.
    failOn: isOpenEnded ? 'warning' : 'error',
    autoOrient: upright,
    ignoreIcc: true,
  });
  const isCmyk = (type === 'JPEG' || type === 'TIFF') && (await headerOf(bytes)).isCmyk;
  return isCmyk ? fromRaw(await cmykToRgb(image), 3) : image;
}

/** sharp is given bytes and never a path, under which it would keep the file open and its old pixels cached. */
async function decoding<T>(file: string | Uint8Array, work: (bytes: Uint8Array) => Promise<T>): Promise<T> {
  let bytes: Uint8Array | undefined;
  try {
    bytes = typeof file === 'string' ? await readFile(file) : file;
    return await work(bytes);
  } catch (cause) {
    throw brokenPicture(nameOf(file), bytes, reasonOf(cause).replace(/^Input buffer/, 'it'), cause);
  }
}

function nameOf(file: string | Uint8Array): string {
  return typeof file === 'string' ? file : 'picture';
}

export function pictureHeader(file: string | Uint8Array): Promise<PictureHeader> {
  return decoding(file, headerOf);
}

/**
 * A JPEG, PNG, WebP, BMP, TIFF or GIF file, by its path or its bytes. Its pixels are the stored ones, with no colour
 * profile applied. Grey and 16-bit pictures become RGB bytes, and what is transparent becomes white. `upright` turns
 * it as its EXIF orientation says.
 */
export function openPicture(
  file: string | Uint8Array,
  { upright = true }: { upright?: boolean } = {},
): Picture {
  return {
    name: nameOf(file),
    async size() {
      const header = await pictureHeader(file);
      return uprightSize(upright ? header : { ...header, orientation: 1 });
    },
    read: (size, { draft } = {}) =>
      decoding(file, async (bytes) => {
        const image = await decoderOf(bytes, upright);
        if (size && draft) image.resize(size.width, size.height, { fit: 'fill', kernel: 'linear' });
        const { data, info } = await image
          .flatten({ background: 'white' })
          .toColourspace('srgb')
          .raw()
          .toBuffer({ resolveWithObject: true });
        return resample({ width: info.width, height: info.height, data }, size);
      }),
  };
}
