import type { TrainingInput } from '../../../../data/detection/loader.js';
import { pictureInputOf } from '../../../../data/pictures/preprocessing.js';
import type { FromConfig } from '../../../../graph/metadata/detector-training.js';
import type { Model } from '../../../../graph/model.js';
import { withImageInfo } from '../readers.js';

/** How a detector from a config sees its pictures in training. */
export function trainingFraming(
  model: Model,
  { sizes, useDifficult }: FromConfig,
): Omit<TrainingInput, 'targets'> {
  const sides = sizes && {
    resize: Math.max(...sizes.scales),
    longestSide: sizes.longestSide,
    size: sizes.crop ? ([sizes.crop, sizes.crop] as const) : undefined,
  };
  const pictures = { ...pictureInputOf(model), ...sides };
  return { ...withImageInfo({ pictures, sizes }), ignoresDifficult: !useDifficult };
}
