import { InputError } from '../../graph/errors.js';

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
  /** Stretched to `size`, if that is given. */
  read(size?: Size): Promise<Pixels>;
}

/** A picture's file cannot be decoded. */
export class BrokenPictureError extends InputError {}

export const PICTURE_FORMATS = 'JPEG, PNG, WebP, BMP, TIFF or GIF';
export const PICTURE_EXTENSION = /\.(jpe?g|jpe|jfif|png|webp|bmp|tiff?|gif)$/i;

/** Leaves out what operating systems put beside pictures, such as `._cat.jpg` and `__MACOSX/`. */
export function isPicturePath(path: string): boolean {
  return PICTURE_EXTENSION.test(path) && !/(^|\/)(\.[^./]|__MACOSX\/)/.test(path);
}

/** For each new pixel along an axis, the first old one that it draws on and their weights. */
function triangleFilter(from: number, to: number): { first: number; weights: number[] }[] {
  const reach = Math.max(from / to, 1);
  return Array.from({ length: to }, (_, i) => {
    const centre = ((i + 0.5) * from) / to - 0.5;
    const [first, last] = [
      Math.max(Math.ceil(centre - reach), 0),
      Math.min(Math.floor(centre + reach), from - 1),
    ];
    const near = Array.from({ length: last - first + 1 }, (_, k) => 1 - Math.abs(first + k - centre) / reach);
    const total = near.reduce((sum, weight) => sum + weight);
    return { first, weights: near.map((weight) => weight / total) };
  });
}

/** Bilinear, and averaging where it shrinks. */
function resample(pixels: Pixels, { width, height }: Size): Pixels {
  if (width === pixels.width && height === pixels.height) return pixels;
  const [rows, columns] = [triangleFilter(pixels.height, height), triangleFilter(pixels.width, width)];
  const data = new Uint8Array(3 * width * height);
  const line = new Float32Array(3 * pixels.width);
  rows.forEach((row, y) => {
    line.fill(0);
    row.weights.forEach((weight, k) => {
      for (let i = 0; i < line.length; i++)
        line[i] += weight * pixels.data[(row.first + k) * line.length + i];
    });
    columns.forEach(({ first, weights }, x) => {
      for (let c = 0; c < 3; c++)
        data[3 * (y * width + x) + c] =
          0.5 + weights.reduce((sum, weight, k) => sum + weight * line[3 * (first + k) + c], 0);
    });
  });
  return { width, height, data };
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
    read: async (size = pixels) => resample(pixels, size),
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
