// A DetectionOutput layer becomes many standard nodes, so the model records which output holds its rows.
import { MetadataEntry } from './entry.js';

export interface SsdOutputs {
  /**
   * `[1, 1, K, 7]`: image, label, score, and `x1, y1, x2, y2` as fractions of the picture.
   * Where nothing is found, each image has one row whose label is -1.
   */
  output: string;
  /** The label that no row has, or -1. */
  backgroundLabel: number;
  /** With the background. The first release did not record it. */
  classes?: number;
}

export const SSD_OUTPUTS = new MetadataEntry<SsdOutputs>(
  'dragon-onnx.ssd',
  1,
  ({ output, backgroundLabel }) => typeof output === 'string' && Number.isInteger(backgroundLabel),
);
