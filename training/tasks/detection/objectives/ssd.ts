// SeetaDet's SSD.
import { sparseSoftmaxCrossEntropy } from '../../../../custom-ops/layers/losses/index.js';
import { best, pick } from '../../../../custom-ops/layers/detection/selection.js';
import { anchorFeeds } from '../../../../data/detection/target-feeds.js';
import { BACKGROUND, type Assignment } from '../../../../data/detection/targets.js';
import { END, type GraphBuilder } from '../../../../graph/builder.js';
import type { SsdTraining } from '../../../../graph/metadata/detector-training.js';
import type { Model, Value } from '../../../../graph/model.js';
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

/** The sum of `[N, anchors]` terms over the positives, and over the hardest negatives of each picture. */
function minedSum(g: GraphBuilder, terms: Value, labels: Value, negativesPerPositive: number): Value {
  const positives = g.cast(g.greater(labels, BACKGROUND), 'float32');
  const negatives = g.mul(terms, g.cast(g.equal(labels, BACKGROUND), 'float32'));
  const [, order] = best(g, g.stopGradient(negatives), END);
  const wanted = g.floor(g.mul(g.sum(positives, [1], true), negativesPerPositive));
  const isHard = g.less(g.cast(g.iota(g.dim(terms, 1)), 'float32'), wanted);
  return g.sum(g.add(g.mul(terms, positives), g.where(isHard, pick(g, negatives, order), 0)));
}

function ssdLosses(g: GraphBuilder, training: SsdTraining): Losses {
  const targets = anchorInputs(g);
  const count = g.sum(positivesOf(g, targets));
  const terms = sparseSoftmaxCrossEntropy(g, wide(g, training.logits), g.max(targets.labels, BACKGROUND), {
    axis: 2,
    ignoreLabels: [],
    reduction: 'none',
  });
  const weighted = g.mul(targets.deltas, g.unsqueeze(g.vector(training.weights), [1]));
  const boxes = anchorBoxLoss(
    g,
    g.transpose(wide(g, training.deltas), [0, 2, 1]),
    { ...targets, deltas: weighted },
    { ...training.boxLoss, beta: BETA.regions },
  );
  return {
    class_loss: dividedBy(g, minedSum(g, terms, targets.labels, training.negativesPerPositive), count),
    box_loss: dividedBy(g, boxes, count),
  };
}

export function ssdObjective(model: Model, training: SsdTraining, classes: number): Objective {
  const { logits, anchors, matching } = training;
  const assignment: Assignment = {
    levels: anchors,
    shapesLast: true,
    // Whatever is no positive may be mined.
    matching: { ...matching, negative: matching.positive },
    oneFavourite: true,
  };
  return {
    heads: [{ logits, classes, hasBackground: true, classesLast: true, start: NEW_SCORES }],
    losses: (g) => ssdLosses(g, training),
    input: () => ({
      ...trainingFraming(model, training),
      targets: (scenes, size) => anchorFeeds(assignment, scenes, size),
    }),
  };
}
