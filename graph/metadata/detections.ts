// A detector that gives its final detections itself, after NMS.
import { InputError } from '../errors.js';
import type { Model } from '../model.js';
import { MetadataEntry } from './entry.js';

/** The input with a row for each picture: its scaled height and width, the two scales, and its own height and width. */
export const IMAGE_INFO = 'im_info';
export const IMAGE_INFO_COLUMNS = 6;

/** Each has a row for every detection, picture by picture and best first. */
export const DETECTION_OUTPUTS = {
  /** In the picture's own pixels, and within it. */
  boxes: 'boxes',
  scores: 'scores',
  /** From 0. The background has none. */
  labels: 'labels',
  /** The picture's place in the batch. */
  images: 'image_indices',
  /** A square of probabilities, which spans the mask's box. */
  masks: 'masks',
  /** The boxes before they were clipped. */
  maskBoxes: 'mask_boxes',
} as const;

/** How the graph chooses among its candidates. */
export interface Selection {
  /** A score must be above it. */
  scoreThreshold: number;
  /** A box goes if its IoU with a better one of its class is this or more. */
  nmsThreshold: number;
  /** The most for a picture, but for ties. 0 sets no limit. */
  limit: number;
}

export interface Detections extends Selection {
  /** How many there are. */
  classes: number;
}

export const DETECTIONS = new MetadataEntry<Detections>(
  'dragon-onnx.detections',
  1,
  ({ scoreThreshold, nmsThreshold, limit, classes }) =>
    [scoreThreshold, nmsThreshold].every(Number.isFinite) && [limit, classes].every(Number.isSafeInteger),
);

/** A name too many, as for the background, would shift all the others. */
export function checkClassCount(model: Model, names: readonly string[] | undefined): void {
  const classes = DETECTIONS.read(model)?.classes;
  if (names && classes !== undefined && names.length !== classes)
    throw new InputError(
      `The detector has ${classes} classes, without its background, and was given ${names.length} names.`,
    );
}
