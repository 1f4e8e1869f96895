// RetinaNet and FCOS.
import { sigmoidCrossEntropy, sigmoidFocal } from '../../../../custom-ops/layers/losses/index.js';
import { anchorFeeds } from '../../../../data/detection/target-feeds.js';
import { BACKGROUND, denseAssignment } from '../../../../data/detection/targets.js';
import type { GraphBuilder } from '../../../../graph/builder.js';
import { CLASS_PRIOR_BIAS, type DenseTraining } from '../../../../graph/metadata/detector-training.js';
import { nextName } from '../../../../graph/metadata/training-info.js';
import type { Model, Value } from '../../../../graph/model.js';
import { zeros } from '../../../../graph/tensor/tensor.js';
import { denseHeadOf, detectorOf, type DenseHead } from '../detector.js';
import { trainingFraming } from './framing.js';
import {
  anchorBoxLoss,
  anchorInputs,
  BETA,
  dividedBy,
  NEW_SCORES,
  positivesOf,
  wide,
  type Losses,
  type Objective,
} from './objective.js';

/** A trace does not hold its config. */
const TRACED = { focal: { alpha: 0.25, gamma: 2 }, boxLoss: { type: 'smooth_l1', weight: 1 } } as const;
const LABELLING = { startIndex: 1, backgroundLabel: BACKGROUND, ignoreNegative: true };
const MOMENTUM = 0.9;

/** How near the middle of its box an anchor lies, from its distances to the four sides. */
function centernessOf(g: GraphBuilder, distances: Value): Value {
  const [near, far] = [0, 2].map((first) => g.slice(distances, [first], [first + 2], [1]));
  return g.sqrt(g.reduce('ReduceProd', g.div(g.min(near, far), g.max(near, far, 1e-6)), [1], true));
}

/** A moving average that starts at the first count. It is kept for one picture, so any batch can go on with it. */
function averagedCount(g: GraphBuilder, positives: Value): Value {
  const pictures = g.cast(g.reshape(g.dim(positives, 0), []), 'float32');
  const now = g.div(g.sum(positives), pictures);
  const before = g.initializer(g.names.claim('mean_positives'), zeros('float32', []));
  const mixed = g.add(g.mul(before, MOMENTUM), g.mul(now, 1 - MOMENTUM));
  const after = g.stopGradient(g.where(g.greater(before, 0), mixed, now));
  g.output(after, nextName(before.name));
  return g.mul(after, pictures);
}

export function denseLosses(g: GraphBuilder, head: DenseHead, training?: DenseTraining): Losses {
  const { decoder, logits, axis, centerness } = head;
  const { focal, boxLoss } = training ?? TRACED;
  const targets = anchorInputs(g);
  const positives = positivesOf(g, targets);
  const count = training && !centerness ? averagedCount(g, positives) : g.sum(positives);
  const central = centerness ? centernessOf(g, targets.deltas) : undefined;
  const weights = training && central;
  const classes = sigmoidFocal(g, wide(g, logits), targets.labels, {
    ...LABELLING,
    ...focal,
    axis,
    reduction: 'sum',
  });
  const options = {
    ...boxLoss,
    beta: centerness && training ? 1 : BETA.anchors,
    transform: decoder.transform,
  };
  const boxes = anchorBoxLoss(g, wide(g, decoder.tensors.deltas), targets, options, weights);
  const losses = {
    class_loss: dividedBy(g, classes, count),
    box_loss: dividedBy(g, boxes, weights ? g.sum(weights) : count),
  };
  if (!central) return losses;
  const x = g.reshape(wide(g, centerness!), g.shape(positives));
  const wanted = g.where(g.greater(positives, 0), central, -1);
  return { ...losses, centerness_loss: sigmoidCrossEntropy(g, x, wanted, { reduction: 'valid' }) };
}

export function denseObjective(model: Model, training?: DenseTraining): Objective {
  const head = denseHeadOf(model);
  const { logits, classes, decoder } = head;
  const assignment = denseAssignment(decoder, training?.matching);
  return {
    heads: [{ logits, classes, start: { ...NEW_SCORES, bias: CLASS_PRIOR_BIAS } }],
    losses: (g) => denseLosses(g, head, training),
    input: () => ({
      ...(training ? trainingFraming(model, training) : detectorOf(model)),
      targets: (scenes, size) => anchorFeeds(assignment, scenes, size),
    }),
  };
}
