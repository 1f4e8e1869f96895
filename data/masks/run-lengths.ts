// Masks as COCO keeps them: the lengths of runs, down one column after another, starting with the background.
import { InputError } from '../../graph/errors.js';
import type { RunLengths } from '../dataset.js';
import type { Size } from '../pictures/picture.js';

/** The pixels of one object, as COCO's uncompressed run lengths. */
export interface Mask extends RunLengths {
  counts: readonly number[];
}

/** From a first pixel to before another, counted in the order of the runs. */
export type Span = readonly [start: number, end: number];

/** The spans come in the order of their starts, and may overlap. */
export function maskOf(spans: Iterable<Span>, { width, height }: Size): Mask {
  const counts: number[] = [];
  let reached = 0;
  for (const [start, end] of spans) {
    if (end <= Math.max(start, reached)) continue;
    if (start > reached || counts.length === 0) counts.push(start - reached, end - start);
    else counts[counts.length - 1] += end - reached;
    reached = end;
  }
  if (reached < width * height) counts.push(width * height - reached);
  return { size: [height, width], counts };
}

export function spansOf({ counts }: Mask): Span[] {
  const spans: Span[] = [];
  for (let i = 1, end = 0; i < counts.length; i += 2) {
    const start = end + counts[i - 1];
    spans.push([start, (end = start + counts[i])]);
  }
  return spans;
}

export function pixelCount(spans: readonly Span[]): number {
  return spans.reduce((sum, [start, end]) => sum + end - start, 0);
}

export function sharedPixels(a: readonly Span[], b: readonly Span[]): number {
  let shared = 0;
  for (let i = 0, j = 0; i < a.length && j < b.length;) {
    shared += Math.max(Math.min(a[i][1], b[j][1]) - Math.max(a[i][0], b[j][0]), 0);
    if (a[i][1] < b[j][1]) i++;
    else j++;
  }
  return shared;
}

/** Calls `visit` with each pixel's place in a picture that is stored row by row. */
export function forEachPixel(mask: Mask, visit: (place: number) => void): void {
  const [height, width] = mask.size;
  for (const [start, end] of spansOf(mask))
    for (let at = start; at < end; at++) visit((at % height) * width + Math.floor(at / height));
}

// In the compressed text, a character holds five bits of a signed number, the lowest first, and a bit for "more".
// From the fourth on, a count is stored as its difference from the last but one.
const [FIRST_CHARACTER, DIGIT, NEGATIVE] = [48, 32, 16];

export function encodeCounts(counts: readonly number[]): string {
  const characters: string[] = [];
  counts.forEach((count, i) => {
    let rest = i > 2 ? count - counts[i - 2] : count;
    for (let more = true; more;) {
      const digit = rest & (DIGIT - 1);
      rest = Math.floor(rest / DIGIT);
      more = rest !== (digit & NEGATIVE ? -1 : 0);
      characters.push(String.fromCharCode(FIRST_CHARACTER + digit + (more ? DIGIT : 0)));
    }
  });
  return characters.join('');
}

export function decodeCounts(text: string): number[] {
  const counts: number[] = [];
  for (let at = 0, value = 0, unit = 1; at < text.length; at++) {
    const code = text.charCodeAt(at) - FIRST_CHARACTER;
    value += (code & (DIGIT - 1)) * unit;
    unit *= DIGIT;
    if (code & DIGIT) continue;
    counts.push(value - (code & NEGATIVE ? unit : 0) + (counts.length > 2 ? counts.at(-2)! : 0));
    [value, unit] = [0, 1];
  }
  return counts;
}

/** Run lengths in either of COCO's forms, which must cover their size. */
export function uncompressed({ size, counts: given }: RunLengths): Mask {
  const counts = typeof given === 'string' ? decodeCounts(given) : given;
  const total = counts.reduce((sum, count) => sum + (count >= 0 ? count : NaN), 0);
  if (total === size[0] * size[1]) return { size, counts };
  throw new InputError(
    `The run lengths of a mask do not add up to its size, ${size.join(' x ')}. Export the annotations again.`,
  );
}
