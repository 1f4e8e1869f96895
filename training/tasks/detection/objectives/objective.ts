// What a family of detectors supplies to be trained on boxes, and the parts that the families share.
import { boxLoss, type BoxLossOptions } from '../../../../custom-ops/layers/losses/index.js';
import type { DetectionDataset } from '../../../../data/dataset.js';
import type { TrainingInput } from '../../../../data/detection/loader.js';
import { ANCHOR_INPUTS } from '../../../../data/detection/target-feeds.js';
import { BACKGROUND } from '../../../../data/detection/targets.js';
import type { GraphBuilder } from '../../../../graph/builder.js';
import type { Value } from '../../../../graph/model.js';
import type { ClassHead } from '../../heads/classes.js';

/** By the name that each is to have. */
export type Losses = Record<string, Value>;

export interface Objective {
  /** The layers with numbers for each class. The scores come first. */
  heads: readonly ClassHead[];
  /** Adds the inputs that its targets need, and its losses. `note` tells the user something. */
  losses(g: GraphBuilder, data: DetectionDataset, note: (text: string) => void): Losses;
  /** How pictures and their objects become feeds. */
  input(): TrainingInput;
}

/** How the layers of a new class start, as in SeetaDet. */
export const NEW_SCORES = { deviation: 0.01, bias: 0 };
export const NEW_DETAILS = { deviation: 0.001, bias: 0 };

/** Of SmoothL1. */
export const BETA = { anchors: 0.1, regions: 1 };

export interface AnchorTargets {
  /** Int32 `[N, anchors]`. */
  labels: Value;
  /** `[N, 4, anchors]`. */
  deltas: Value;
}

export function anchorInputs(g: GraphBuilder): AnchorTargets {
  return {
    labels: g.input(ANCHOR_INPUTS.labels, { type: 'int32', dims: [null, null] }),
    deltas: g.input(ANCHOR_INPUTS.deltas, { type: 'float32', dims: [null, 4, null] }),
  };
}

/** `[N, 1, anchors]`: 1 at each positive. */
export function positivesOf(g: GraphBuilder, { labels }: AnchorTargets): Value {
  return g.unsqueeze(g.cast(g.greater(labels, BACKGROUND), 'float32'), [1]);
}

export function anchorBoxLoss(
  g: GraphBuilder,
  deltas: Value,
  targets: AnchorTargets,
  options: Omit<BoxLossOptions, 'axis'>,
  outside?: Value,
): Value {
  return boxLoss(g, [deltas, targets.deltas, positivesOf(g, targets), outside], { ...options, axis: 1 });
}

/** In the form in which data-parallel training looks for the count. */
export function dividedBy(g: GraphBuilder, sum: Value, count: Value): Value {
  return g.div(sum, g.max(g.cast(g.reshape(count, []), 'float32'), 1));
}

export function wide(g: GraphBuilder, name: string): Value {
  return g.cast(g.value(name), 'float32');
}
