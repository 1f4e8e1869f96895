// Bilinear resizing that gives Pillow's bytes: rows first, then columns, in fixed point, rounding after each pass.
import type { Pixels, Size } from './picture.js';

const FRACTION_BITS = 22;
const HALF = 1 << (FRACTION_BITS - 1);

/** For each new pixel along an axis, the first old one that it draws on, and their weights. Shrinking widens the triangle. */
function triangleFilter(from: number, to: number): { first: number; weights: Int32Array }[] {
  const step = from / to;
  const reach = Math.max(step, 1);
  return Array.from({ length: to }, (_, i) => {
    const centre = (i + 0.5) * step;
    const first = Math.max(Math.trunc(centre - reach + 0.5), 0);
    const end = Math.min(Math.trunc(centre + reach + 0.5), from);
    const near = Array.from({ length: end - first }, (_, k) =>
      Math.max(1 - Math.abs((first + k - centre + 0.5) * (1 / reach)), 0),
    );
    const total = near.reduce((sum, weight) => sum + weight);
    return { first, weights: Int32Array.from(near, (weight) => 0.5 + (weight / total) * 2 ** FRACTION_BITS) };
  });
}

function toByte(sum: number): number {
  return Math.min(sum >> FRACTION_BITS, 255);
}

function withWidth({ width: old, height, data: source }: Pixels, width: number): Pixels {
  const filter = triangleFilter(old, width);
  const data = new Uint8Array(3 * width * height);
  for (let y = 0, to = 0; y < height; y++) {
    for (let x = 0; x < width; x++) {
      const { first, weights } = filter[x];
      let red = HALF;
      let green = HALF;
      let blue = HALF;
      for (let k = 0, from = 3 * (y * old + first); k < weights.length; k++, from += 3) {
        red += weights[k] * source[from];
        green += weights[k] * source[from + 1];
        blue += weights[k] * source[from + 2];
      }
      data[to++] = toByte(red);
      data[to++] = toByte(green);
      data[to++] = toByte(blue);
    }
  }
  return { width, height, data };
}

function withHeight({ width, height: old, data: source }: Pixels, height: number): Pixels {
  const filter = triangleFilter(old, height);
  const length = 3 * width;
  const [data, sums] = [new Uint8Array(length * height), new Int32Array(length)];
  for (let y = 0; y < height; y++) {
    const { first, weights } = filter[y];
    sums.fill(HALF);
    for (let k = 0; k < weights.length; k++) {
      const [weight, from] = [weights[k], (first + k) * length];
      for (let i = 0; i < length; i++) sums[i] += weight * source[from + i];
    }
    for (let i = 0; i < length; i++) data[y * length + i] = toByte(sums[i]);
  }
  return { width, height, data };
}

export function resample(pixels: Pixels, { width, height }: Size = pixels): Pixels {
  const wide = width === pixels.width ? pixels : withWidth(pixels, width);
  return height === pixels.height ? wide : withHeight(wide, height);
}
