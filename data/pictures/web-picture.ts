import { messageOf } from '../../graph/errors.js';
import { concatBytes } from '../../graph/files/bytes.js';
import { brokenPicture, readHeader } from './codecs/formats.js';
import { fileTypeOf } from './codecs/header.js';
import { lacksEndMarker, withEndMarker } from './codecs/jpeg.js';
import { toRgb, type Picture, type Pixels, type Size } from './picture.js';
import { resample } from './resample.js';

const PADDING_BYTES = 64;

async function fetchBlob(url: string): Promise<Blob> {
  const response = await fetch(url);
  if (!response.ok) throw new Error(`The status was ${response.status}.`);
  return response.blob();
}

async function withBitmap<T>(bytes: Uint8Array, work: (bitmap: ImageBitmap) => T): Promise<T> {
  const blob = new Blob([bytes as Uint8Array<ArrayBuffer>]);
  const bitmap = await createImageBitmap(blob, { colorSpaceConversion: 'none' });
  try {
    return work(bitmap);
  } finally {
    bitmap.close();
  }
}

function pixelsOf(bitmap: ImageBitmap, { width, height }: Size = bitmap): Pixels {
  const context = new OffscreenCanvas(width, height).getContext('2d', { willReadFrequently: true })!;
  context.imageSmoothingQuality = 'medium';
  context.drawImage(bitmap, 0, 0, width, height);
  return { width, height, data: toRgb(context.getImageData(0, 0, width, height).data, width * height) };
}

/** A browser fills in missing pixels without a word. None are missing if what follows the data changes nothing. */
async function completed(jpeg: Uint8Array): Promise<Uint8Array> {
  const [one, other] = await Promise.all(
    [0x00, 0xa5].map((byte) =>
      withBitmap(withEndMarker(jpeg, new Uint8Array(PADDING_BYTES).fill(byte)), pixelsOf),
    ),
  );
  if (one.data.some((value, i) => value !== other.data[i])) throw new Error('the file is cut short');
  return withEndMarker(jpeg);
}

/** Browsers turn a picture whatever they are told, so its orientation is cut out. */
function unturned(bytes: Uint8Array): Uint8Array {
  const exif = readHeader(bytes)?.exif;
  return exif ? concatBytes([bytes.subarray(0, exif[0]), bytes.subarray(exif[1])]) : bytes;
}

/** As `openPicture`, under a name that the caller knows better than the file does. */
export function namedPicture(source: Blob | string, name: string, upright: boolean): Picture {
  async function decoding<T>(work: (bitmap: ImageBitmap) => T): Promise<T> {
    let bytes: Uint8Array | undefined;
    try {
      bytes = new Uint8Array(
        await (typeof source === 'string' ? await fetchBlob(source) : source).arrayBuffer(),
      );
      if (fileTypeOf(bytes) === 'JPEG' && lacksEndMarker(bytes)) bytes = await completed(bytes);
      return await withBitmap(upright ? bytes : unturned(bytes), work);
    } catch (cause) {
      const isTiff = bytes && fileTypeOf(bytes) === 'TIFF';
      throw brokenPicture(
        name,
        bytes,
        isTiff ? 'this browser does not decode TIFF' : messageOf(cause),
        cause,
      );
    }
  }
  return {
    name,
    size: () => decoding(({ width, height }) => ({ width, height })),
    read: (size, { draft } = {}) =>
      decoding((bitmap) => resample(pixelsOf(bitmap, draft ? size : bitmap), size)),
  };
}

/**
 * A picture that the browser decodes: a file, or its URL. Its pixels are the stored ones, with no colour profile
 * applied, and what is transparent becomes white. `upright` turns it as its EXIF orientation says.
 */
export function openPicture(source: Blob | string, { upright = true }: { upright?: boolean } = {}): Picture {
  return namedPicture(
    source,
    typeof source === 'string' ? source : ((source as File).name ?? 'picture'),
    upright,
  );
}
