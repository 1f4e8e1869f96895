import type { Dim, TensorType } from '../../graph/model.js';

/** What an operator's use of a tensor says about it. A named size is a label, such as `batch`. */
export type Hint = Partial<TensorType>;

const SPATIAL_LABELS = ['depth', 'height', 'width'];

export function imageHint(format: 'NCHW' | 'NHWC', channels: Dim = 'channels', spatialRank = 2): Hint {
  const space = SPATIAL_LABELS.slice(-spatialRank);
  return { dims: format === 'NCHW' ? ['batch', channels, ...space] : ['batch', ...space, channels] };
}
