import type { Random } from '../../data/random.js';
import { DIGIT_SIDE, type Box, type Digit } from './digits.js';

export const SCENE_SIDE = 64;

export interface SceneObject {
  label: number;
  box: Box;
}

export interface Scene {
  /** `SCENE_SIDE` squared grey values from 0 to 1. */
  pixels: Float32Array;
  objects: SceneObject[];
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
const BRIGHTNESS = [0.7, 1] as const;
const NOISE = 0.15;
/** Pixels between a digit's ink and its box. */
const MARGIN = 1.5;

export function intersection(a: Box, b: Box): number {
  const width = Math.min(a.right, b.right) - Math.max(a.left, b.left);
  const height = Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top);
  return Math.max(width, 0) * Math.max(height, 0);
}

function between(random: Random, [low, high]: readonly [number, number]): number {
  return low + (high - low) * random();
}

function randomPlacement({ ink }: Digit, random: Random): Placement {
  const scale = between(random, SCALES);
  const offset = (start: number, end: number): number =>
    between(random, [MARGIN - start * scale, SCENE_SIDE - MARGIN - end * scale]);
  return { scale, x: offset(ink.left, ink.right), y: offset(ink.top, ink.bottom) };
}

function placedBox({ ink }: Digit, { scale, x, y }: Placement): Box {
  return {
    left: x + ink.left * scale - MARGIN,
    top: y + ink.top * scale - MARGIN,
    right: x + ink.right * scale + MARGIN,
    bottom: y + ink.bottom * scale + MARGIN,
  };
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

function paint(pixels: Float32Array, digit: Digit, placement: Placement, brightness: number): void {
  const box = placedBox(digit, placement);
  const source = (pixel: number, offset: number): number => (pixel + 0.5 - offset) / placement.scale - 0.5;
  for (let y = Math.ceil(box.top); y < box.bottom; y++) {
    for (let x = Math.ceil(box.left); x < Math.floor(box.right); x++) {
      const ink = brightness * sampleBilinear(digit, source(x, placement.x), source(y, placement.y));
      pixels[y * SCENE_SIDE + x] = Math.max(pixels[y * SCENE_SIDE + x], ink);
    }
  }
}

/** Up to four digits of varied size and brightness, apart from each other, on a noisy ground. */
function makeScene(digits: readonly Digit[], random: Random): Scene {
  const pixels = new Float32Array(SCENE_SIDE ** 2);
  for (let i = 0; i < pixels.length; i++) pixels[i] = NOISE * random();
  const objects: SceneObject[] = [];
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

export function makeScenes(digits: readonly Digit[], count: number, random: Random): Scene[] {
  return Array.from({ length: count }, () => makeScene(digits, random));
}
