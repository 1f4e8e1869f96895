import { builderFor } from '../../../custom-ops/definitions/index.js';
import { sigmoidCrossEntropy, sigmoidFocal, smoothL1 } from '../../../custom-ops/layers/losses/index.js';
import { TARGET_INPUTS } from '../../../data/detection/loader.js';
import { BACKGROUND } from '../../../data/detection/targets.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Model, Value } from '../../../graph/model.js';
import type { DenseHead } from './detector.js';

const FOCAL = {
  alpha: 0.25,
  gamma: 2,
  startIndex: 1,
  backgroundLabel: BACKGROUND,
  ignoreNegative: true,
  reduction: 'valid',
} as const;
const BETA = 0.1;

/** How near the middle of its box an anchor lies, from its distances to the four sides. */
function centernessOf(g: GraphBuilder, distances: Value): Value {
  const [near, far] = [0, 2].map((first) => g.slice(distances, [first], [first + 2], [1]));
  return g.sqrt(g.reduce('ReduceProd', g.div(g.min(near, far), g.max(near, far, 1e-6)), [1], true));
}

/** Adds the losses behind the decoder, at the logits, and gives their names. Each is a mean over the positive anchors. */
export function attachDetectorLosses(
  model: Model,
  { decoder, logits, axis, centerness }: DenseHead,
): string[] {
  const g = builderFor(model.graph);
  const wide = (name: string): Value => g.cast(g.value(name), 'float32');
  const labels = g.input(TARGET_INPUTS.labels, { type: 'int32', dims: [null, null] });
  const targets = g.input(TARGET_INPUTS.deltas, { type: 'float32', dims: [null, 4, null] });
  const positive = g.unsqueeze(g.cast(g.greater(labels, BACKGROUND), 'float32'), [1]);
  const perPositive = (total: Value): Value => g.div(total, g.max(g.sum(positive), 1));
  const losses: Record<string, () => Value> = {
    class_loss: () => sigmoidFocal(g, wide(logits), labels, { ...FOCAL, axis }),
    box_loss: () =>
      perPositive(
        smoothL1(g, [wide(decoder.tensors.deltas), targets, g.expand(positive, [1, 4, 1])], {
          beta: BETA,
          reduction: 'sum',
        }),
      ),
  };
  if (centerness) {
    losses.centerness_loss = () => {
      const x = g.reshape(wide(centerness), g.shape(positive));
      const wanted = g.where(g.greater(positive, 0), centernessOf(g, targets), -1);
      return sigmoidCrossEntropy(g, x, wanted, { reduction: 'valid' });
    };
  }
  return Object.entries(losses).map(([stem, build]) => {
    const name = g.names.claim(stem);
    return g.op('Identity', [g.scope(name, build)], {}, { outputs: [name] }).name;
  });
}
