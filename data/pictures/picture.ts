import { InputError } from '../../graph/errors.js';
import { resample } from './resample.js';

export interface Size {
  width: number;
  height: number;
}

/** Red, green and blue bytes, row by row from the top. */
export interface Pixels extends Size {
  data: Uint8Array;
}

/** A picture that is decoded when it is needed. `openPicture` and `pictureOf` make one. */
export interface Picture {
  /** What messages call it. */
  name: string;
  size(): Promise<Size>;
  /**
   * Stretched to `size`, if that is given, to the very bytes of Pillow's bilinear filter.
   * With `draft` the decoder may stretch it in its own way, which is faster and differs a little.
   */
  read(size?: Size, options?: { draft?: boolean }): Promise<Pixels>;
}

/** A picture's file cannot be decoded. */
export class BrokenPictureError extends InputError {}

export const PICTURE_FORMATS = 'JPEG, PNG, WebP, BMP, TIFF or GIF';
export const PICTURE_EXTENSION = /\.(jpe?g|jpe|jfif|png|webp|bmp|tiff?|gif)$/i;

/** Leaves out what operating systems put beside pictures, such as `._cat.jpg` and `__MACOSX/`. */
export function isPicturePath(path: string): boolean {
  return PICTURE_EXTENSION.test(path) && !/(^|\/)(\.[^./]|__MACOSX\/)/.test(path);
}

/** Bytes in memory, such as a canvas's `ImageData`: grey, RGB or RGBA. What is transparent becomes white. */
export function pictureOf(
  { width, height, data }: Size & { data: Uint8Array | Uint8ClampedArray },
  name: string = 'picture',
): Picture {
  const pixels = { width, height, data: toRgb(data, width * height) };
  return {
    name,
    size: async () => ({ width, height }),
    read: async (size) => resample(pixels, size),
  };
}

export function toRgb(data: Uint8Array | Uint8ClampedArray, area: number): Uint8Array {
  const channels = data.length / area;
  if (![1, 3, 4].includes(channels))
    throw new InputError(
      `A picture of ${area} pixels needs 1, 3 or 4 bytes for each, not ${data.length} in all.`,
    );
  const rgb = new Uint8Array(3 * area);
  for (let i = 0; i < area; i++) {
    const opacity = channels === 4 ? data[4 * i + 3] / 255 : 1;
    for (let c = 0; c < 3; c++)
      rgb[3 * i + c] = 255.5 - opacity * (255 - data[channels === 1 ? i : channels * i + c]);
  }
  return rgb;
}
