// Proposals as py-faster-rcnn and Dragon's 2019 release make them. A box's corners are its first and last pixels.
import { END, type GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import type { AnchorGrid } from './anchors.js';
import { clipBoxes, columns, perCorner, pixelsToEdges, shortSides } from './boxes.js';
import { boxesAt } from './decoders.js';
import { best, pick, survivors } from './selection.js';

export interface ProposalHead {
  anchors: AnchorGrid;
  /** `[N, anchors]`, or `[N, anchors, classes]`. */
  scores: Value;
  /** `[N, 4, anchors]`. */
  deltas: Value;
  /** Rows of height, width and scale. */
  imageInfo: Value;
}

export interface ProposalLimits {
  /** How many go into NMS, and how many may stay. */
  topK: number;
  limit: number;
  nmsThreshold: number;
  minSize: number;
  /** Dragon keeps a small box, with a score of zero. */
  dropSmall: boolean;
}

/** py-faster-rcnn's in its test phase. */
export const FASTER_RCNN_LIMITS: ProposalLimits = {
  topK: 6000,
  limit: 300,
  nmsThreshold: 0.7,
  minSize: 16,
  dropSmall: true,
};

/** From the maps of one level, whose deltas go by anchor and then by coordinate. */
export function fromOneMap(
  g: GraphBuilder,
  anchors: AnchorGrid,
  scores: Value,
  deltas: Value,
): Pick<ProposalHead, 'scores' | 'deltas'> {
  const [batch, total] = [g.dim(scores, 0), g.sum(anchors.counts, [0], true)];
  const perCell = anchors.levels[0].shapes.length;
  const byAnchor = g.reshape(deltas, [batch, perCell, 4, g.div(total, perCell)]);
  return {
    // A two-way softmax has the background's scores first.
    scores: g.slice(g.op('Flatten', [scores], { axis: 1 }), g.neg(total), [END], [1]),
    deltas: g.reshape(g.transpose(byAnchor, [0, 2, 1, 3]), [batch, 4, total]),
  };
}

/** The boxes `[N, K, 4]` of the anchors at `indices`, within their images. */
export function pixelBoxesAt(g: GraphBuilder, head: ProposalHead, indices: Value): Value {
  const lastPixels = g.unsqueeze(g.sub(perCorner(g, head.imageInfo, 0), 1), [1]);
  return clipBoxes(g, boxesAt(g, head.anchors, head.deltas, indices), lastPixels);
}

/** Boxes `[N, K, 4]`, best first. Only those that `kept` marks count. */
export function pixelProposals(
  g: GraphBuilder,
  head: ProposalHead,
  { topK, limit, nmsThreshold, minSize, dropSmall }: ProposalLimits,
): { boxes: Value; kept: Value } {
  const [scores, indices] = best(g, head.scores, dropSmall ? END : topK);
  const decoded = pixelBoxesAt(g, head, indices);
  const isLarge = g.greaterOrEqual(
    shortSides(g, pixelsToEdges(g, decoded)),
    g.mul(columns(g, head.imageInfo, 2), minSize),
  );
  const [ranked, order] = best(g, g.where(isLarge, scores, dropSmall ? -Infinity : 0), topK);
  const boxes = pick(g, decoded, order);
  const kept = survivors(g, pixelsToEdges(g, boxes), g.greater(ranked, -Infinity), {
    threshold: nmsThreshold,
    limit,
  });
  return { boxes, kept };
}
