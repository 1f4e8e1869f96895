import type { Annotation, Box, DetectionDataset } from '../../data/dataset.js';
import { intersection } from '../../data/detection/boxes.js';
import { pictureOf, type Picture } from '../../data/pictures/picture.js';
import { randomStream, type Random } from '../../data/random.js';
import { DIGIT_NAMES, DIGIT_SIDE, type Digit } from './digits.js';

export const SCENE_SIDE = 64;

interface Scene {
  /** `SCENE_SIDE` squared grey bytes. */
  pixels: Uint8ClampedArray;
  objects: Annotation[];
}

/** A digit scaled by `scale`, then moved by `(x, y)`. */
interface Placement {
  scale: number;
  x: number;
  y: number;
}

const MOST_DIGITS = 4;
const PLACEMENT_TRIES = 10;
const SCALES = [0.75, 1.2] as const;
const BRIGHTNESS = [180, 255] as const;
const NOISE = 38;
/** Pixels between a digit's ink and its box. */
const MARGIN = 1.5;

function between(random: Random, [low, high]: readonly [number, number]): number {
  return low + (high - low) * random();
}

function randomPlacement({ ink }: Digit, random: Random): Placement {
  const scale = between(random, SCALES);
  const offset = (start: number, end: number): number =>
    between(random, [MARGIN - start * scale, SCENE_SIDE - MARGIN - end * scale]);
  return { scale, x: offset(ink[0], ink[2]), y: offset(ink[1], ink[3]) };
}

function placedBox({ ink: [left, top, right, bottom] }: Digit, { scale, x, y }: Placement): Box {
  return [
    x + left * scale - MARGIN,
    y + top * scale - MARGIN,
    x + right * scale + MARGIN,
    y + bottom * scale + MARGIN,
  ];
}

function pixelAt({ pixels }: Digit, x: number, y: number): number {
  return x >= 0 && y >= 0 && x < DIGIT_SIDE && y < DIGIT_SIDE ? pixels[y * DIGIT_SIDE + x] : 0;
}

function sampleRow(digit: Digit, x: number, y: number): number {
  const left = Math.floor(x);
  return pixelAt(digit, left, y) * (1 - (x - left)) + pixelAt(digit, left + 1, y) * (x - left);
}

function sampleBilinear(digit: Digit, x: number, y: number): number {
  const top = Math.floor(y);
  return sampleRow(digit, x, top) * (1 - (y - top)) + sampleRow(digit, x, top + 1) * (y - top);
}

function paint(pixels: Uint8ClampedArray, digit: Digit, placement: Placement, brightness: number): void {
  const [left, top, right, bottom] = placedBox(digit, placement);
  const source = (pixel: number, offset: number): number => (pixel + 0.5 - offset) / placement.scale - 0.5;
  for (let y = Math.ceil(top); y < bottom; y++) {
    for (let x = Math.ceil(left); x < Math.floor(right); x++) {
      const ink = brightness * sampleBilinear(digit, source(x, placement.x), source(y, placement.y));
      pixels[y * SCENE_SIDE + x] = Math.max(pixels[y * SCENE_SIDE + x], ink);
    }
  }
}

/** Up to four digits of varied size and brightness, apart from each other, on a noisy ground. */
function makeScene(digits: readonly Digit[], random: Random): Scene {
  const pixels = new Uint8ClampedArray(SCENE_SIDE ** 2);
  for (let i = 0; i < pixels.length; i++) pixels[i] = NOISE * random();
  const objects: Annotation[] = [];
  for (let count = 0; count < MOST_DIGITS; count++) {
    const digit = digits[Math.floor(random() * digits.length)];
    const placement = Array.from({ length: PLACEMENT_TRIES }, () => randomPlacement(digit, random)).find(
      (candidate) => objects.every(({ box }) => intersection(box, placedBox(digit, candidate)) === 0),
    );
    if (!placement) continue;
    paint(pixels, digit, placement, between(random, BRIGHTNESS));
    objects.push({ label: digit.label, box: placedBox(digit, placement) });
  }
  return { pixels, objects };
}

/** Each scene is made when it is asked for, so there can be as many as a run takes. */
export function sceneDataset(digits: readonly Digit[], length: number, seed: number): DetectionDataset {
  const at = (index: number): { picture: Picture; objects: Annotation[] } => {
    const { pixels, objects } = makeScene(digits, randomStream(seed, index));
    return { picture: pictureOf({ width: SCENE_SIDE, height: SCENE_SIDE, data: pixels }), objects };
  };
  return { kind: 'boxes', name: 'the scenes', classes: DIGIT_NAMES, samples: { length, at } };
}
