// What COCO's figures compare: boxes, or masks.
import { InputError } from '../../graph/errors.js';
import type { Annotation, RunLengths } from '../dataset.js';
import { areaOf, intersection, type Detection } from '../detection/boxes.js';
import { rasterize } from '../masks/polygons.js';
import { pixelCount, sharedPixels, spansOf, uncompressed } from '../masks/run-lengths.js';
import type { Size } from '../pictures/picture.js';

export interface Instance extends Detection {
  mask?: RunLengths;
}

/** For the detections and the objects of one class in one picture. */
export interface Comparison {
  /** `[detection][object]`: the IoU; with a crowd, the share of the detection that lies in it. */
  overlaps: number[][];
  detectionAreas: number[];
  objectAreas: number[];
}

export type Compare = (
  detections: readonly Instance[],
  objects: readonly Annotation[],
  size?: Size,
) => Comparison;

function compare<T>(
  found: readonly T[],
  truth: readonly T[],
  objects: readonly Annotation[],
  area: (shape: T) => number,
  common: (a: T, b: T) => number,
): Comparison {
  const [detectionAreas, areas] = [found.map(area), truth.map(area)];
  const overlaps = found.map((a, i) =>
    truth.map((b, j) => {
      const shared = common(a, b);
      return (
        shared && shared / (objects[j].crowd ? detectionAreas[i] : detectionAreas[i] + areas[j] - shared)
      );
    }),
  );
  return { overlaps, detectionAreas, objectAreas: objects.map((object, j) => object.area ?? areas[j]) };
}

export const compareBoxes: Compare = (detections, objects) => {
  const [found, truth] = [detections, objects].map((list) => list.map(({ box }) => box));
  return compare(found, truth, objects, areaOf, intersection);
};

/** `size` is the picture's. An object with no outline counts as filling its box. */
export const compareMasks: Compare = (detections, objects, size) => {
  const { width, height } = size!;
  const truth = objects.map(({ segmentation, box: [x1, y1, x2, y2] }) => {
    const mask = rasterize(segmentation ?? [[x1, y1, x2, y1, x2, y2, x1, y2]], { width, height });
    if (mask.size[0] === height && mask.size[1] === width) return spansOf(mask);
    throw new InputError(
      `A mask is ${mask.size.join(' x ')}, and its picture ${height} x ${width}. Export the annotations again.`,
    );
  });
  const found = detections.map(({ mask }) => spansOf(uncompressed(mask!)));
  return compare(found, truth, objects, pixelCount, sharedPixels);
};
