// The random choices by which training varies a picture.
import type { Random } from '../random.js';
import type { Pixels, Size } from './picture.js';

/** How training varies a picture each time that it sees it. */
export interface Augmentation {
  /** Mirrors half of the pictures left to right. */
  flip?: boolean;
  /** Cuts the window at a random place. Where a classifier's picture is no larger, that shifts it by up to an eighth. */
  crop?: boolean;
  /** The least and the greatest factor on its size. */
  zoom?: readonly [number, number];
  /** The share by which brightness, contrast and saturation may each change. Hues stay, as they may tell classes apart. */
  colour?: number;
}

/** The shares of red, green and blue in grey, as in JPEG. */
export const LUMA = [0.299, 0.587, 0.114];

/** The most by which a zoom stretches one side, and shrinks the other. */
const STRETCH = 1.1;

/** A factor and its inverse are equally likely. */
function factorBetween(least: number, greatest: number, random: Random): number {
  return least * (greatest / least) ** random();
}

export function zoomed(size: Size, { zoom }: Augmentation, random: Random): Size {
  if (!zoom) return size;
  const [factor, stretch] = [factorBetween(...zoom, random), factorBetween(1 / STRETCH, STRETCH, random)];
  const side = (length: number): number => Math.max(Math.round(length * factor), 1);
  return { width: side(size.width * stretch), height: side(size.height / stretch) };
}

export function recoloured(pixels: Pixels, { colour }: Augmentation, random: Random): Pixels {
  if (!colour) return pixels;
  const [brightness, contrast, saturation] = [0, 1, 2].map(() => 1 + colour * (2 * random() - 1));
  const [{ data: source }, [red, green, blue]] = [pixels, LUMA];
  const greyAt = (at: number): number => red * source[at] + green * source[at + 1] + blue * source[at + 2];
  let total = 0;
  for (let at = 0; at < source.length; at += 3) total += greyAt(at);
  const ofMean = (brightness * (1 - contrast) * 3 * total) / source.length;
  const [own, ofGrey] = [saturation, 1 - saturation].map((share) => brightness * contrast * share);
  const data = new Uint8ClampedArray(source.length);
  for (let at = 0; at < source.length; at += 3) {
    const shared = ofGrey * greyAt(at) + ofMean;
    for (let c = at; c < at + 3; c++) data[c] = own * source[c] + shared;
  }
  return { width: pixels.width, height: pixels.height, data: new Uint8Array(data.buffer) };
}

/** One line for a person, or none where pictures stay as they are. */
export function describeAugmentation({ flip, crop, zoom, colour }: Augmentation = {}): string[] {
  const ways = [
    zoom && `scaled by ${zoom.map((factor) => Number(factor.toFixed(2))).join(' to ')}`,
    crop && 'cropped',
    flip && 'mirrored',
    colour && `changed by up to ${Math.round(100 * colour)}% in brightness, contrast and saturation`,
  ].filter((way) => typeof way === 'string');
  return ways.length > 0 ? [`Augmentation: pictures are at random ${ways.join(', ')}.`] : [];
}
