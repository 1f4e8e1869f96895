import { MetadataEntry } from './entry.js';

/** The weights that are still as they were drawn at random. All others are pretrained. */
export const FRESH_WEIGHTS = new MetadataEntry<{ names: string[] }>('dragon-onnx.fresh', 1, ({ names }) =>
  names.every((name) => typeof name === 'string'),
);
