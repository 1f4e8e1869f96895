// What all two-stage detectors share: their objects as inputs, and the losses of a head over sampled regions.
import {
  deltaTargets,
  type Objects,
  type Regions,
} from '../../../../custom-ops/layers/detection/sampling.js';
import { roisOf } from '../../../../custom-ops/layers/detection/selection.js';
import { boxLoss, sparseSoftmaxCrossEntropy } from '../../../../custom-ops/layers/losses/index.js';
import { OBJECT_INPUTS } from '../../../../data/detection/target-feeds.js';
import { IGNORED } from '../../../../data/detection/targets.js';
import type { GraphBuilder } from '../../../../graph/builder.js';
import type { BoxLoss } from '../../../../graph/metadata/detector-training.js';
import type { Value } from '../../../../graph/model.js';
import { BETA, dividedBy } from './objective.js';

export function objectInputs(g: GraphBuilder): Objects {
  return {
    boxes: g.input(OBJECT_INPUTS.boxes, { type: 'float32', dims: [null, null, 4] }),
    labels: g.input(OBJECT_INPUTS.labels, { type: 'float32', dims: [null, null] }),
    keys: g.input(OBJECT_INPUTS.keys, { type: 'float32', dims: [null, null] }),
  };
}

/** `[N * R, 5]`. */
export function roisFor(g: GraphBuilder, { boxes, labels }: Regions): Value {
  return g.op('Flatten', [roisOf(g, boxes, g.greater(labels, IGNORED))], { axis: 2 });
}

/** The mean over the regions, of `[N * R, 1 + classes]` logits. */
export function regionClassLoss(g: GraphBuilder, logits: Value, { labels }: Regions): Value {
  return sparseSoftmaxCrossEntropy(g, logits, g.cast(labels, 'int32'), {
    axis: 1,
    ignoreLabels: [IGNORED],
    reduction: 'valid',
  });
}

export interface RegionBoxes extends BoxLoss {
  /** What the deltas are multiplied by. */
  weights: readonly number[];
  /** The label of the first four deltas. */
  firstLabel: number;
  /** The last four serve all classes. */
  agnostic: boolean;
}

/** Of `[N * R, 4 * boxes]` deltas. The inside weights pick the box of each positive's own class. */
export function regionBoxLoss(
  g: GraphBuilder,
  deltas: Value,
  [regions, objects]: [Regions, Objects],
  { weights, firstLabel, agnostic, ...loss }: RegionBoxes,
  count: Value,
): Value {
  const boxes = Number(deltas.dims![1]) / 4;
  const x = g.reshape(deltas, [g.shape(regions.labels), boxes, 4]);
  const targets = g.unsqueeze(g.mul(deltaTargets(g, regions, objects), g.vector(weights)), [2]);
  const labels = g.unsqueeze(agnostic ? g.min(regions.labels, 1) : regions.labels, [2, 3]);
  const owners = g.unsqueeze(g.add(g.cast(g.iota(boxes), 'float32'), firstLabel), [1]);
  const inside = g.cast(g.and(g.equal(labels, owners), g.greater(labels, 0)), 'float32');
  return dividedBy(g, boxLoss(g, [x, targets, inside], { ...loss, beta: BETA.regions, axis: 3 }), count);
}
