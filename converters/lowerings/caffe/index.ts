// What Caffe's layers do that no Dragon operator does. Names and arguments are Caffe's where it has them.
import type { Lowering } from '../lowering.js';
import { arrayLowerings } from './array.js';
import { detectionLowerings } from './detection.js';
import { elementwiseLowerings } from './elementwise.js';
import { lossLowerings } from './loss.js';
import { normalizationLowerings } from './normalization.js';
import { sequenceLowerings } from './sequence.js';
import { visionLowerings } from './vision.js';

export const CAFFE_LOWERINGS: ReadonlyMap<string, Lowering> = new Map(
  [
    arrayLowerings,
    detectionLowerings,
    elementwiseLowerings,
    lossLowerings,
    normalizationLowerings,
    sequenceLowerings,
    visionLowerings,
  ].flatMap((family) => Object.entries(family)),
);
