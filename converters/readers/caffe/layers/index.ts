import { arrayLayers } from './array.js';
import { dataLayers } from './data.js';
import { elementwiseLayers } from './elementwise.js';
import { lossLayers } from './loss.js';
import { normalizationLayers } from './normalization.js';
import { proposalLayers } from './proposal.js';
import { visionLayers } from './vision.js';

export const TRANSLATIONS = new Map(
  [
    arrayLayers,
    dataLayers,
    elementwiseLayers,
    lossLayers,
    normalizationLayers,
    proposalLayers,
    visionLayers,
  ].flatMap((family) => Object.entries(family)),
);
