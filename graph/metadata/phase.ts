import { MetadataEntry } from './entry.js';

/** Set where a conversion in the test phase switched operators off that act otherwise in training. */
export const SWITCHED_OFF = new MetadataEntry<{ operators: string[] }>(
  'dragon-onnx.switched-off',
  1,
  ({ operators }) => operators.every((type) => typeof type === 'string'),
);
