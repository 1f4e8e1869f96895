import { quote } from '../../graph/errors.js';
import { BrokenPictureError, toRgb, type Picture } from './picture.js';

async function fetchBlob(url: string): Promise<Blob> {
  const response = await fetch(url);
  if (!response.ok) throw new Error(`The status was ${response.status}.`);
  return response.blob();
}

/** A picture that the browser decodes: a file, or its URL. It is turned upright, and what is transparent becomes white. */
export function openPicture(source: Blob | string): Picture {
  const name = typeof source === 'string' ? source : ((source as File).name ?? 'picture');
  async function decoding<T>(work: (bitmap: ImageBitmap) => T): Promise<T> {
    let bitmap: ImageBitmap;
    try {
      bitmap = await createImageBitmap(typeof source === 'string' ? await fetchBlob(source) : source);
    } catch (cause) {
      throw new BrokenPictureError(`Cannot read the picture ${quote(name)}. Replace or remove it.`, {
        cause,
      });
    }
    try {
      return work(bitmap);
    } finally {
      bitmap.close();
    }
  }
  return {
    name,
    size: () => decoding(({ width, height }) => ({ width, height })),
    read: (size) =>
      decoding((bitmap) => {
        const { width, height } = size ?? bitmap;
        const context = new OffscreenCanvas(width, height).getContext('2d', { willReadFrequently: true })!;
        context.imageSmoothingQuality = 'medium';
        context.drawImage(bitmap, 0, 0, width, height);
        return { width, height, data: toRgb(context.getImageData(0, 0, width, height).data, width * height) };
      }),
  };
}
