import type { Pixels } from '../pictures/picture.js';
import { forEachPixel, type Mask } from './run-lengths.js';

const COLORS = [
  '#4ade80',
  '#60a5fa',
  '#fbbf24',
  '#f472b6',
  '#22d3ee',
  '#fb923c',
  '#c084fc',
  '#a3e635',
  '#f87171',
  '#e5e7eb',
];

export function colorOf(label: number): string {
  return COLORS[label % COLORS.length];
}

/** Each mask's colour is mixed half and half with the picture. */
export function tinted(
  { data: own, ...size }: Pixels,
  marks: readonly { mask?: Mask; color: string }[],
): Pixels {
  const data = Uint8Array.from(own);
  for (const { mask, color } of marks.toReversed()) {
    if (!mask) continue;
    const tint = [1, 3, 5].map((digit) => parseInt(color.slice(digit, digit + 2), 16));
    forEachPixel(mask, (place) => {
      for (let channel = 0; channel < 3; channel++)
        data[3 * place + channel] = (own[3 * place + channel] + tint[channel]) / 2;
    });
  }
  return { ...size, data };
}
