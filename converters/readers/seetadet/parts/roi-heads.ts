// Heads that predict for each region of interest.
import type { Pooling, RoiHead } from '../../../../graph/metadata/detector-training.js';
import type { SoftmaxPredictions } from './dense-heads.js';
import { activate, conv, convBlock, linear, namesOf, upConv, type Norm } from './layers.js';
import type { Feature, Scope } from './scope.js';

export interface RoiOptions extends Pooling {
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

function pooledFeatures(
  s: Scope,
  maps: readonly Feature[],
  rois: string,
  options: RoiOptions,
): [features: Feature, start: Omit<RoiHead, 'logits'>] {
  const { pooler, resolution, samplingRatio, minLevel, depth, channels, norm } = options;
  const args = { pooler, resolution, sampling_ratio: samplingRatio, min_level: minLevel };
  const pooled = s.op('PyramidRoiPool', [rois, ...namesOf(maps)], args);
  let x = { name: pooled, channels: maps[0].channels };
  for (let layer = 0; layer < depth; layer++)
    x = convBlock(s.at('output_conv', layer), x, channels, 3, { norm, activation: 'ReLU' });
  return [x, { pooler, resolution, samplingRatio, pooled }];
}

/** Probabilities `[regions, 1 + classes]`, and deltas `[regions, 4 * classes]` or `[regions, 4]`. */
export function boxHead(
  s: Scope,
  maps: readonly Feature[],
  rois: string,
  options: BoxHeadOptions,
): SoftmaxPredictions & RoiHead {
  const { resolution, classes, linearDepth, linearWidth, agnostic } = options;
  const [pooled, start] = pooledFeatures(s, maps, rois, options);
  let x = { ...s.apply('Flatten', pooled, { axis: 1 }), channels: pooled.channels * resolution ** 2 };
  for (let layer = 0; layer < linearDepth; layer++)
    x = activate(s, linear(s.at('output_fc', layer, 0), x, linearWidth), 'ReLU');
  const logits = linear(s.at('cls_score'), x, 1 + classes).name;
  return {
    ...start,
    logits,
    scores: s.op('Softmax', [logits], { axis: 1 }),
    deltas: linear(s.at('bbox_pred'), x, 4 * (agnostic ? 1 : classes)).name,
  };
}

/** Logits `[regions, classes, side, side]`, at twice the pooler's resolution. */
export function maskHead(s: Scope, maps: readonly Feature[], rois: string, options: RoiOptions): RoiHead {
  const { depth, channels, classes } = options;
  const [pooled, start] = pooledFeatures(s, maps, rois, options);
  const doubled = upConv(s.at('output_conv', depth, 0), pooled, channels);
  return { ...start, logits: conv(s.at('mask_pred'), activate(s, doubled, 'ReLU'), classes, 1).name };
}
