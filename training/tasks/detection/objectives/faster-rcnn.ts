// py-faster-rcnn's nets, with what its Python layers do in end-to-end training.
import { builderFor } from '../../../../custom-ops/definitions/index.js';
import { pixelsToEdges } from '../../../../custom-ops/layers/detection/boxes.js';
import { FASTER_RCNN_LIMITS } from '../../../../custom-ops/layers/detection/pixel-proposals.js';
import { sampleRegions } from '../../../../custom-ops/layers/detection/sampling.js';
import { sigmoidCrossEntropy } from '../../../../custom-ops/layers/losses/index.js';
import { anchorFeeds, ANCHOR_INPUTS, objectFeeds } from '../../../../data/detection/target-feeds.js';
import { gridOf, IGNORED, type Assignment } from '../../../../data/detection/targets.js';
import type { GraphBuilder } from '../../../../graph/builder.js';
import { InputError, quote } from '../../../../graph/errors.js';
import type { CaffeRcnnTraining } from '../../../../graph/metadata/detector-training.js';
import type { Model, Value } from '../../../../graph/model.js';
import type { TensorData } from '../../../../graph/tensor/tensor.js';
import { traceBackThrough } from '../../../prepare/tracing.js';
import { fasterRcnnInput, proposalsOf, type FasterRcnn } from '../faster-rcnn.js';
import {
  anchorBoxLoss,
  dividedBy,
  NEW_DETAILS,
  NEW_SCORES,
  wide,
  type Losses,
  type Objective,
} from './objective.js';
import { objectInputs, regionBoxLoss, regionClassLoss, roisFor } from './regions.js';
import { replay } from './replay.js';

const RPN = {
  matching: { positive: 0.7, negative: 0.3 },
  sampling: { count: 256, positives: 128 },
  beta: 1 / 9,
};
const PROPOSALS = { ...FASTER_RCNN_LIMITS, topK: 12000, limit: 2000 };
const REGIONS = { positive: 0.5, negative: 0.5, count: 128, positives: 32 };
/** It trains on deltas times these, and saves weights that give plain ones. */
const WEIGHTS = [10, 10, 5, 5];
const SMOOTH_L1 = { type: 'smooth_l1', weight: 1 } as const;

function logitsBehind(g: GraphBuilder, probabilities: string): string {
  const softmax = g.producerOf(traceBackThrough(g, probabilities, ['Identity', 'Reshape']));
  if (softmax?.opType === 'Softmax') return softmax.inputs[0];
  throw new InputError(
    `Cannot train this net on boxes: ${quote(probabilities)} does not come from a Softmax, as in py-faster-rcnn.`,
  );
}

function rpnLosses(g: GraphBuilder, { anchors: { shapes }, rpn }: CaffeRcnnTraining): Losses {
  const maps = wide(g, rpn.deltas);
  const [batch, grid] = [g.dim(maps, 0), g.shape(maps, 2)];
  const pair = g.reshape(wide(g, logitsBehind(g, rpn.scores)), [batch, 2, shapes.length, grid]);
  const byField = g.transpose(g.reshape(maps, [batch, shapes.length, 4, grid]), [0, 2, 1, 3, 4]);
  const labels = g.input(ANCHOR_INPUTS.labels, { type: 'int32', dims: [null, shapes.length, null, null] });
  const deltas = g.input(ANCHOR_INPUTS.deltas, {
    type: 'float32',
    dims: [null, 4, shapes.length, null, null],
  });
  // Caffe's rounding may give the map a cell more or less than the picture has. Only anchors inside it count.
  const shared = g.min(grid, g.shape(labels, 2));
  const flat = (x: Value, axis: number): Value =>
    g.reshape(g.slice(x, [0, 0], shared, [axis + 1, axis + 2]), [...Array<number>(axis).fill(0), -1]);
  const targets = { labels: flat(labels, 1), deltas: flat(deltas, 2) };
  const margins = flat(g.sub(g.gather(pair, 1, 1), g.gather(pair, 0, 1)), 1);
  const boxes = anchorBoxLoss(g, flat(byField, 2), targets, { ...SMOOTH_L1, beta: RPN.beta });
  return {
    rpn_class_loss: sigmoidCrossEntropy(g, margins, targets.labels, { reduction: 'valid' }),
    rpn_box_loss: dividedBy(g, boxes, g.sum(g.cast(g.greater(targets.labels, IGNORED), 'float32'))),
  };
}

function regionLosses(g: GraphBuilder, training: CaffeRcnnTraining, net: FasterRcnn): Losses {
  const objects = objectInputs(g);
  const { boxes, kept } = proposalsOf(g, training, PROPOSALS);
  const regions = sampleRegions(g, { boxes: pixelsToEdges(g, boxes), kept }, objects, REGIONS);
  const rois = roisFor(g, { ...regions, boxes: g.sub(regions.boxes, g.vector([0, 0, 1, 1])) });
  const [logits, plain] = replay(g, net.rois, rois, [logitsBehind(g, net.scores), net.deltas]);
  const columns = Number(plain.dims![1]);
  const deltas = g.mul(plain, g.vector(Array.from({ length: columns }, (_, i) => WEIGHTS[i % 4])));
  const options = { ...SMOOTH_L1, weights: WEIGHTS, firstLabel: 0, agnostic: columns === 8 };
  const count = g.sum(g.cast(g.greater(regions.labels, IGNORED), 'float32'));
  return {
    class_loss: regionClassLoss(g, logits, regions),
    box_loss: regionBoxLoss(g, deltas, [regions, objects], options, count),
  };
}

export function fasterRcnnObjective(model: Model, training: CaffeRcnnTraining, net: FasterRcnn): Objective {
  const { classes, scores, deltas } = net;
  const typed = builderFor(model.graph);
  const assignment: Assignment = { levels: [training.anchors], matching: RPN.matching, onlyInside: true };
  const hasOwnBoxes = typed.value(deltas).dims![1] === 4 * (classes + 1);
  return {
    heads: [
      { logits: logitsBehind(typed, scores), classes, hasBackground: true, start: NEW_SCORES },
      ...(hasOwnBoxes ? [{ logits: deltas, classes, hasBackground: true, start: NEW_DETAILS }] : []),
    ],
    losses: (g) => ({ ...rpnLosses(g, training), ...regionLosses(g, training, net) }),
    input: () => ({
      ...fasterRcnnInput(model, net),
      targets(scenes, size) {
        const cells = [training.anchors.shapes.length, ...gridOf(assignment, size)[0]];
        const asMaps = Object.entries(anchorFeeds(assignment, scenes, size, RPN.sampling)).map(
          ([name, feed]): [string, TensorData] => [
            name,
            { ...feed, dims: [...feed.dims.slice(0, -1), ...cells] },
          ],
        );
        return { ...Object.fromEntries(asMaps), ...objectFeeds(scenes, PROPOSALS.topK) };
      },
    }),
  };
}
