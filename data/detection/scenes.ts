// What a detector trains on: pictures that are scaled, cut and mirrored together with their objects.
import type { Annotation, Box, Segmentation } from '../dataset.js';
import { nearestPlaces } from '../masks/class-maps.js';
import { maskOf, spansOf, uncompressed, type Mask, type Span } from '../masks/run-lengths.js';
import { recoloured, zoomed, type Augmentation } from '../pictures/augmentation.js';
import type { Picture, Pixels, Size } from '../pictures/picture.js';
import type { Random } from '../random.js';
import { areaOf } from './boxes.js';
import { paddedSize, scaledSize, type Framing, type Scaled } from './framing.js';

/** Its objects are in the coordinates of the batch, and their run lengths have the size of `pixels`. */
export interface Scene extends Scaled {
  objects: readonly Annotation[];
  /** The sample's own numbers, for what else is drawn of it. */
  random: Random;
}

/** The part that is shown of a picture, which was scaled from `original` to `scaled`. */
interface Window extends Size {
  original: Size;
  scaled: Size;
  left: number;
  top: number;
  flipped: boolean;
}

/** An object of which a crop leaves less can hardly be told, and goes. */
const LEAST_VISIBLE = 0.3;
/** Each shape of batch costs a plan, so sides come in about this many steps to the shorter one. */
const STEPS_IN_A_SIDE = 4;

/** A config that varies the size of its pictures says how far. */
export function withOwnZoom({ sizes }: Framing, usual: Augmentation): Augmentation {
  if (!sizes || !usual.zoom) return usual;
  const { scales, range } = sizes;
  const zoom = [(range[0] * Math.min(...scales)) / Math.max(...scales), range[1]] as const;
  return zoom[0] < zoom[1] ? { ...usual, zoom } : usual;
}

/** The size of a batch of pictures with these sizes. Zooming happens inside it, and so adds no shapes. */
export function batchShape(framing: Framing, originals: readonly Size[], { crop }: Augmentation): Size {
  const { size, multiple = 1 } = framing.pictures;
  const padded = paddedSize(
    framing,
    originals.map((original) => scaledSize(framing, original)),
  );
  if (!crop || size) return padded;
  const coarse = 2 ** Math.round(Math.log2(Math.min(padded.width, padded.height) / STEPS_IN_A_SIDE));
  const step = Math.ceil(coarse / multiple) * multiple;
  return { width: Math.round(padded.width / step) * step, height: Math.round(padded.height / step) * step };
}

function cut(pixels: Pixels, { left, top, width, height }: Window): Pixels {
  if (width === pixels.width && height === pixels.height) return pixels;
  const data = new Uint8Array(3 * width * height);
  for (let y = 0; y < height; y++) {
    const from = 3 * ((top + y) * pixels.width + left);
    data.set(pixels.data.subarray(from, from + 3 * width), 3 * y * width);
  }
  return { width, height, data };
}

/** Moves `x, y, x, y, ...` from the original into the window. */
function movedPoints(points: readonly number[], window: Window): number[] {
  const { original, scaled, left, top, width, flipped } = window;
  return points.map((value, i) => {
    if (i % 2) return (value * scaled.height) / original.height - top;
    const x = (value * scaled.width) / original.width - left;
    return flipped ? width - x : x;
  });
}

/** By the nearest pixel. */
function movedMask(mask: Mask, window: Window): Mask {
  const [[height, width], { scaled, left, top }] = [mask.size, window];
  const rows = nearestPlaces(height, scaled.height).slice(top, top + window.height);
  const columns = nearestPlaces(width, scaled.width).slice(left, left + window.width);
  if (window.flipped) columns.reverse();
  // For each row of the mask, how many rows of the window show one above it.
  const above = new Int32Array(height + 1);
  for (const row of rows) above[row + 1]++;
  for (let row = 0; row < height; row++) above[row + 1] += above[row];
  const runs = Array.from({ length: width }, (): Span[] => []);
  for (const [start, end] of spansOf(mask)) {
    for (let column = Math.floor(start / height); column * height < end; column++) {
      const first = column * height;
      runs[column].push([above[Math.max(start - first, 0)], above[Math.min(end - first, height)]]);
    }
  }
  const spans = Array.from(columns, (column, x) =>
    runs[column].map(([from, to]): Span => [x * window.height + from, x * window.height + to]),
  );
  return maskOf(spans.flat(), window);
}

function movedOutline(outline: Segmentation, window: Window): Segmentation {
  return 'counts' in outline
    ? movedMask(uncompressed(outline), window)
    : outline.map((polygon) => movedPoints(polygon, window));
}

function clipped([x1, y1, x2, y2]: readonly number[], { width, height }: Size): Box {
  const within = (value: number, length: number): number => Math.min(Math.max(value, 0), length);
  return [within(x1, width), within(y1, height), within(x2, width), within(y2, height)];
}

function movedObjects(objects: readonly Annotation[], window: Window): Annotation[] {
  return objects.flatMap((object) => {
    const [x1, y1, x2, y2] = movedPoints(clipped(object.box, window.original), window);
    const whole: Box = window.flipped ? [x2, y1, x1, y2] : [x1, y1, x2, y2];
    const box = clipped(whole, window);
    if (!(areaOf(box) > 0) || (!object.crowd && areaOf(box) < LEAST_VISIBLE * areaOf(whole))) return [];
    const { segmentation } = object;
    return [{ ...object, box, ...(segmentation && { segmentation: movedOutline(segmentation, window) }) }];
  });
}

/** One picture of a batch of the size `shape`. What does not fit is cut off, and what is smaller lies at the top left. */
export async function readScene(
  framing: Framing,
  { picture, original, objects }: { picture: Picture; original: Size; objects: readonly Annotation[] },
  shape: Size,
  augmentation: Augmentation,
  random: Random,
): Promise<Scene> {
  const flipped = !!augmentation.flip && random() < 0.5;
  const scaled = zoomed(scaledSize(framing, original), augmentation, random);
  const [width, height] = [Math.min(scaled.width, shape.width), Math.min(scaled.height, shape.height)];
  const [left, top] = [scaled.width - width, scaled.height - height].map((slack) =>
    Math.floor(random() * (slack + 1)),
  );
  const window = { original, scaled, left, top, width, height, flipped };
  return {
    original,
    flipped,
    random,
    pixels: recoloured(cut(await picture.read(scaled), window), augmentation, random),
    objects: movedObjects(objects, window),
  };
}
