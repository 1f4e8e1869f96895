import type { Layer, Translations } from '../layer.js';
import { arrayLayers } from './array.js';
import { batchNormLayers } from './batch-norm.js';
import { dataLayers, imageSource } from './data.js';
import { detectionLayers } from './detection.js';
import { elementwiseLayers } from './elementwise.js';
import { lossLayers } from './loss.js';
import { normalizationLayers } from './normalization.js';
import { sequenceLayers } from './sequence.js';
import { visionLayers } from './vision.js';

const TRANSLATIONS = new Map(
  [
    arrayLayers,
    batchNormLayers,
    dataLayers,
    detectionLayers,
    elementwiseLayers,
    lossLayers,
    normalizationLayers,
    sequenceLayers,
    visionLayers,
  ].flatMap((family) => Object.entries(family)),
);

/** Forks add data layers of their own, and all of them are fed here. */
export function translationOf({ type, bottoms }: Layer): Translations[string] | undefined {
  return TRANSLATIONS.get(type) ?? (type.endsWith('Data') && bottoms.length === 0 ? imageSource : undefined);
}
