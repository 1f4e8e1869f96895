// Heads that predict for each region of interest.
import type { Predictions } from './dense-heads.js';
import { activate, conv, convBlock, linear, namesOf, upConv, type Norm } from './layers.js';
import type { Feature, Scope } from './scope.js';

export interface RoiOptions {
  pooler: string;
  resolution: number;
  samplingRatio: number;
  /** The level of the first map. */
  minLevel: number;
  /** The number and width of the convolutions after the pooling. */
  depth: number;
  channels: number;
  norm: Norm;
  classes: number;
}

export interface BoxHeadOptions extends RoiOptions {
  linearDepth: number;
  linearWidth: number;
  /** One box serves all classes. */
  agnostic: boolean;
}

function pooledFeatures(s: Scope, maps: readonly Feature[], rois: string, options: RoiOptions): Feature {
  const { pooler, resolution, samplingRatio, minLevel, depth, channels, norm } = options;
  const args = { pooler, resolution, sampling_ratio: samplingRatio, min_level: minLevel };
  let x = { name: s.op('PyramidRoiPool', [rois, ...namesOf(maps)], args), channels: maps[0].channels };
  for (let layer = 0; layer < depth; layer++)
    x = convBlock(s.at('output_conv', layer), x, channels, 3, { norm, activation: 'ReLU' });
  return x;
}

/** Probabilities `[regions, 1 + classes]`, and deltas `[regions, 4 * classes]` or `[regions, 4]`. */
export function boxHead(
  s: Scope,
  maps: readonly Feature[],
  rois: string,
  options: BoxHeadOptions,
): Predictions {
  const { resolution, classes, linearDepth, linearWidth, agnostic } = options;
  const pooled = pooledFeatures(s, maps, rois, options);
  let x = { ...s.apply('Flatten', pooled, { axis: 1 }), channels: pooled.channels * resolution ** 2 };
  for (let layer = 0; layer < linearDepth; layer++)
    x = activate(s, linear(s.at('output_fc', layer, 0), x, linearWidth), 'ReLU');
  return {
    scores: s.op('Softmax', [linear(s.at('cls_score'), x, 1 + classes).name], { axis: 1 }),
    deltas: linear(s.at('bbox_pred'), x, 4 * (agnostic ? 1 : classes)).name,
  };
}

/** Logits `[regions, classes, side, side]`, at twice the pooler's resolution. */
export function maskHead(s: Scope, maps: readonly Feature[], rois: string, options: RoiOptions): string {
  const { depth, channels, classes } = options;
  const doubled = upConv(s.at('output_conv', depth, 0), pooledFeatures(s, maps, rois, options), channels);
  return conv(s.at('mask_pred'), activate(s, doubled, 'ReLU'), classes, 1).name;
}
