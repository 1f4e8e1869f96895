// The 2019 release's Proposal. Its boxes have their first and last pixels for corners, so a width is x2 - x1 + 1.
import { AnchorGrid, pixelAnchors } from '../../../custom-ops/layers/detection/anchors.js';
import { columns, sizesOf } from '../../../custom-ops/layers/detection/boxes.js';
import { detectionRows } from '../../../custom-ops/layers/detection/decoders.js';
import {
  fromOneMap,
  pixelBoxesAt,
  pixelProposals,
  type ProposalHead,
} from '../../../custom-ops/layers/detection/pixel-proposals.js';
import { distributeRois } from '../../../custom-ops/layers/detection/pyramid.js';
import { best, candidateRows, rowsWhere } from '../../../custom-ops/layers/detection/selection.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { AnchorLevel } from '../../../graph/metadata/decoders.js';
import type { Value } from '../../../graph/model.js';
import { range } from '../../../graph/shapes/dims.js';
import { choice, flag, float, int, optional, type Arguments } from '../arguments.js';
import { anchorArguments, checkLevels, chosen, pyramidArguments } from './decoders.js';
import { lowering, MANY, type Lowerings } from '../lowering.js';
import type { LoweringContext } from '../context.js';

const proposalArguments = {
  ...anchorArguments,
  ...pyramidArguments,
  det_type: choice(['RCNN', 'RETINANET'], 'RCNN'),
  pre_nms_top_n: int(6000, 1),
  post_nms_top_n: int(300, 1),
  nms_thresh: float(0.7, 0, 1),
  score_thresh: float(0.05),
  min_size: int(16, 0),
  // Not Dragon's: py-faster-rcnn sizes its anchors apart from the stride, and drops small boxes before it counts.
  base_size: optional(int(undefined, 1)),
  drop_small: flag(false),
};

type ProposalArguments = Arguments<typeof proposalArguments>;

function anchorLevels(
  op: LoweringContext,
  { strides, ratios, scales, det_type, base_size }: ProposalArguments,
): AnchorLevel[] {
  const oneScale = det_type === 'RCNN' && strides.length > 1;
  if (oneScale && new Set(scales).size > 1)
    op.around.warn('every level uses the first of its scales, as in Dragon');
  return strides.map((stride) =>
    pixelAnchors(stride, { ratios, scales: oneScale ? scales.slice(0, 1) : scales, base: base_size }),
  );
}

/** The inputs are a feature map for each level, then scores, deltas and image sizes. */
function readHead(g: GraphBuilder, op: LoweringContext, args: ProposalArguments): ProposalHead {
  const levels = anchorLevels(op, args);
  const count = op.operator.inputs.length;
  const isOneMap = args.det_type === 'RCNN' && levels.length === 1;
  if (!isOneMap && count - 3 !== levels.length)
    op.fail(`it has ${levels.length} strides, but ${count - 3} feature maps`);
  const grid = g.concat(
    range(0, levels.length).map((i) => g.shape(op.withRank(op.input(i), 4), 2)),
    0,
  );
  const anchors = new AnchorGrid(g, levels, grid);
  const [scores, deltas] = [count - 3, count - 2].map((i) => g.cast(op.input(i), 'float32'));
  const info = g.cast(op.input(count - 1, { dims: ['batch', 3] }), 'float32');
  const image = { anchors, imageInfo: g.op('Flatten', [info], { axis: 1 }) };
  if (isOneMap) return { ...image, ...fromOneMap(g, anchors, scores, deltas) };
  const [batch, total] = [g.dim(scores, 0), g.sum(anchors.counts, [0], true)];
  const classes = args.det_type === 'RCNN' ? [] : [g.dim(scores, 2)];
  return {
    ...image,
    scores: g.reshape(scores, [batch, total, ...classes]),
    deltas: g.reshape(deltas, [batch, 4, total]),
  };
}

function regions(g: GraphBuilder, head: ProposalHead, args: ProposalArguments): Value {
  const { boxes, kept } = pixelProposals(g, head, {
    topK: args.pre_nms_top_n,
    limit: args.post_nms_top_n,
    nmsThreshold: args.nms_thresh,
    minSize: args.min_size,
    dropSmall: args.drop_small,
  });
  return rowsWhere(g, candidateRows(g, [boxes]), g.reshape(kept, [-1]));
}

function regionsByLevel(g: GraphBuilder, op: LoweringContext, rois: Value, args: ProposalArguments): Value[] {
  if (op.operator.outputs.length === 1) return [rois];
  checkLevels(op, args);
  const sizes = g.add(sizesOf(g, columns(g, rois, 1, 5)), 1);
  const side = g.max(g.sqrt(g.mul(g.gather(sizes, 0, 1), g.gather(sizes, 1, 1))), 1);
  return distributeRois(g, rois, g.div(side, args.canonical_scale), {
    minLevel: args.min_level,
    maxLevel: args.max_level,
    canonicalLevel: args.canonical_level,
    placeholder: [0, 0, 0, 1, 1],
  });
}

function detections(g: GraphBuilder, head: ProposalHead, args: ProposalArguments): Value {
  const classes = g.dim(head.scores, 2);
  const [scores, indices] = best(g, g.op('Flatten', [head.scores], { axis: 1 }), args.pre_nms_top_n);
  const boxes = pixelBoxesAt(g, head, g.div(indices, classes));
  const unscaled = g.div(boxes, g.unsqueeze(columns(g, head.imageInfo, 2), [2]));
  return detectionRows(g, unscaled, { scores, indices }, classes, args.score_thresh);
}

export const proposalLowerings: Lowerings = {
  Proposal: lowering({
    inputs: [3, MANY],
    args: proposalArguments,
    lower(g, op, args) {
      const head = readHead(g, op, args);
      if (args.det_type === 'RETINANET') return chosen(g, detections(g, head, args), [null, 7]);
      return regionsByLevel(g, op, regions(g, head, args), args).map((rois) => chosen(g, rois, [null, 5]));
    },
  }),
};
