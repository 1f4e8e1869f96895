// The 2019 release's Proposal. Its boxes have their first and last pixels for corners, so a width is x2 - x1 + 1.
import { AnchorGrid, type AnchorLevel } from '../../../custom-ops/layers/detection/anchors.js';
import {
  clipBoxes,
  columns,
  perCorner,
  pixelsToEdges,
  shortSides,
  sizesOf,
} from '../../../custom-ops/layers/detection/boxes.js';
import { boxesAt, detectionRows } from '../../../custom-ops/layers/detection/decoders.js';
import { distributeRois } from '../../../custom-ops/layers/detection/pyramid.js';
import {
  best,
  candidateRows,
  pick,
  rowsWhere,
  survivors,
} from '../../../custom-ops/layers/detection/selection.js';
import { END, type GraphBuilder } from '../../../graph/builder.js';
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

interface Head {
  anchors: AnchorGrid;
  /** `[N, anchors]`, or `[N, anchors, classes]`. */
  scores: Value;
  /** `[N, 4, anchors]`. */
  deltas: Value;
  /** `[N, 1, 4]`: the last pixel of each image, for each corner. */
  limits: Value;
  /** `[N, 1]`. */
  imageScale: Value;
}

function anchorLevels(
  op: LoweringContext,
  { strides, ratios, scales, det_type, base_size }: ProposalArguments,
): AnchorLevel[] {
  const oneScale = det_type === 'RCNN' && strides.length > 1;
  if (oneScale && new Set(scales).size > 1)
    op.around.warn('every level uses the first of its scales, as in Dragon');
  return strides.map((stride) => {
    const base = base_size ?? stride;
    const shapes = ratios.flatMap((ratio) => {
      const width = Math.round(base / Math.sqrt(ratio));
      return (oneScale ? scales.slice(0, 1) : scales).map(
        (scale) => [width * scale, Math.round(width * ratio) * scale] as const,
      );
    });
    return { stride, shapes, origin: base / 2 };
  });
}

/** The inputs are a feature map for each level, then scores, deltas and image sizes. */
function readHead(g: GraphBuilder, op: LoweringContext, args: ProposalArguments): Head {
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
  const info = g.op('Flatten', [g.cast(op.input(count - 1, { dims: ['batch', 3] }), 'float32')], { axis: 1 });
  const image = {
    anchors,
    limits: g.unsqueeze(g.sub(perCorner(g, info, 0), 1), [1]),
    imageScale: columns(g, info, 2),
  };
  const [batch, total] = [g.dim(scores, 0), g.sum(anchors.counts, [0], true)];
  const classes = args.det_type === 'RCNN' ? [] : [g.dim(scores, 2)];
  if (!isOneMap)
    return {
      ...image,
      scores: g.reshape(scores, [batch, total, ...classes]),
      deltas: g.reshape(deltas, [batch, 4, total]),
    };
  const perCell = levels[0].shapes.length;
  const byAnchor = g.reshape(deltas, [batch, perCell, 4, g.div(total, perCell)]);
  return {
    ...image,
    // A two-way softmax has the background's scores first.
    scores: g.slice(g.op('Flatten', [scores], { axis: 1 }), g.neg(total), [END], [1]),
    deltas: g.reshape(g.transpose(byAnchor, [0, 2, 1, 3]), [batch, 4, total]),
  };
}

function regions(g: GraphBuilder, head: Head, args: ProposalArguments): Value {
  const { pre_nms_top_n, drop_small } = args;
  const [scores, indices] = best(g, head.scores, drop_small ? END : pre_nms_top_n);
  const decoded = clipBoxes(g, boxesAt(g, head.anchors, head.deltas, indices), head.limits);
  const isLarge = g.greaterOrEqual(
    shortSides(g, pixelsToEdges(g, decoded)),
    g.mul(head.imageScale, args.min_size),
  );
  // Dragon keeps a small box, with a score of zero.
  const [ranked, order] = best(g, g.where(isLarge, scores, drop_small ? -Infinity : 0), pre_nms_top_n);
  const boxes = pick(g, decoded, order);
  const kept = survivors(g, pixelsToEdges(g, boxes), g.greater(ranked, -Infinity), {
    threshold: args.nms_thresh,
    limit: args.post_nms_top_n,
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

function detections(g: GraphBuilder, head: Head, args: ProposalArguments): Value {
  const classes = g.dim(head.scores, 2);
  const [scores, indices] = best(g, g.op('Flatten', [head.scores], { axis: 1 }), args.pre_nms_top_n);
  const boxes = clipBoxes(g, boxesAt(g, head.anchors, head.deltas, g.div(indices, classes)), head.limits);
  const unscaled = g.div(boxes, g.unsqueeze(head.imageScale, [2]));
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
