// The steps that every anchor-based decoder takes, and SeetaDet's two decoders.
import { END, type GraphBuilder } from '../../../graph/builder.js';
import { levelsOf, type Decoder, type DecoderTensors } from '../../../graph/metadata/decoders.js';
import type { Value } from '../../../graph/model.js';
import { AnchorGrid } from './anchors.js';
import { clipBoxes, decodeCentreSize, decodeDistances, perCorner, shortSides } from './boxes.js';
import {
  best,
  candidateRows,
  inclusiveSurvivors,
  justBelow,
  pick,
  rowsWhere,
  survivors,
} from './selection.js';

export type DecoderInputs = Record<keyof DecoderTensors, Value>;

/** `[N, K]` each. An index counts through the classes, then through all anchors. */
export interface Candidates {
  scores: Value;
  indices: Value;
}

/** The `topK` best of each level of `[N, anchors * classes]` scores. */
export function bestOfEachLevel(
  g: GraphBuilder,
  anchors: AnchorGrid,
  scores: Value,
  classes: Value | number,
  topK: number,
): Candidates[] {
  const options = {
    outputs: anchors.levels.length,
    purpose: 'grid_info_must_count_the_anchors_of_the_scores',
  };
  const starts = g.mul(anchors.starts, classes);
  return g.ops('Split', [scores, g.mul(anchors.counts, classes)], { axis: 1 }, options).map((part, level) => {
    const [values, indices] = best(g, part, topK);
    return { scores: values, indices: g.add(indices, g.gather(starts, level)) };
  });
}

export function joinCandidates(g: GraphBuilder, parts: readonly Candidates[]): Candidates {
  const joined = (field: keyof Candidates): Value =>
    g.concat(
      parts.map((part) => part[field]),
      1,
    );
  return { scores: joined('scores'), indices: joined('indices') };
}

/** The boxes `[N, K, 4]` of the anchors at `[N, K]` indices, under `[N, 4, anchors]` deltas. */
export function boxesAt(
  g: GraphBuilder,
  anchors: AnchorGrid,
  deltas: Value,
  indices: Value,
  transform: Decoder['transform'] = 'default',
): Value {
  const places = g.expand(g.unsqueeze(indices, [1]), [1, 4, 1]);
  const chosen = g.transpose(g.op('GatherElements', [deltas, places], { axis: 2 }), [0, 2, 1]);
  return (transform === 'linear' ? decodeDistances : decodeCentreSize)(g, anchors.at(indices), chosen);
}

/** `[N, 1, 4]`: how far each corner may reach in an image of whole pixels. */
export function imageLimits(g: GraphBuilder, imageInfo: Value): Value {
  return g.unsqueeze(g.floor(perCorner(g, imageInfo, 0)), [1]);
}

/** Rows of image, box, score and class + 1, for the candidates above the threshold. */
export function detectionRows(
  g: GraphBuilder,
  boxes: Value,
  { scores, indices }: Candidates,
  classes: Value,
  threshold?: number,
): Value {
  const rows = candidateRows(g, [boxes, scores, g.add(g.mod(indices, classes), 1)]);
  return threshold === undefined ? rows : rowsWhere(g, rows, g.reshape(g.greater(scores, threshold), [-1]));
}

/** The best candidates of each level, with their boxes in the coordinates of the picture before it was scaled. */
export function denseCandidates(
  g: GraphBuilder,
  inputs: DecoderInputs,
  decoder: Omit<Decoder, 'tensors'>,
): { boxes: Value; found: Candidates; classes: Value } {
  const anchors = new AnchorGrid(g, levelsOf(decoder), inputs.gridInfo);
  // Read when it runs, since training may give the head other classes.
  const classes = g.op('Shape', [inputs.scores], { start: 2 });
  const flat = g.op('Flatten', [inputs.scores], { axis: 1 });
  const found = joinCandidates(g, bestOfEachLevel(g, anchors, flat, classes, decoder.topK));
  const boxes = boxesAt(g, anchors, inputs.deltas, g.div(found.indices, classes), decoder.transform);
  const clipped = clipBoxes(g, boxes, imageLimits(g, inputs.imageInfo));
  return { boxes: g.div(clipped, g.unsqueeze(perCorner(g, inputs.imageInfo, 2), [1])), found, classes };
}

export function decodeDense(
  g: GraphBuilder,
  inputs: DecoderInputs,
  decoder: Omit<Decoder, 'tensors'>,
): Value {
  const { boxes, found, classes } = denseCandidates(g, inputs, decoder);
  const { scoreThreshold = 0 } = decoder;
  return detectionRows(g, boxes, found, classes, scoreThreshold > 0 ? scoreThreshold : undefined);
}

/**
 * An RPN's best `limit` boxes `[N, K, 4]`, worst first, after NMS on each level. Only those that `kept` marks count.
 * With `dropEmpty`, as in training, a box with no area takes none of the places.
 */
export function selectProposals(
  g: GraphBuilder,
  inputs: DecoderInputs,
  decoder: Omit<Decoder, 'tensors'>,
  { threshold, limit, dropEmpty }: { threshold: number; limit: number; dropEmpty?: boolean },
): { boxes: Value; kept: Value } {
  const anchors = new AnchorGrid(g, levelsOf(decoder), inputs.gridInfo);
  const limits = imageLimits(g, inputs.imageInfo);
  const levels = bestOfEachLevel(g, anchors, inputs.scores, 1, decoder.topK).map(({ scores, indices }) => {
    const boxes = clipBoxes(g, boxesAt(g, anchors, inputs.deltas, indices), limits);
    const stays = dropEmpty
      ? survivors(g, boxes, g.greater(shortSides(g, boxes), 0), { threshold: justBelow(threshold), limit })
      : inclusiveSurvivors(g, boxes, threshold);
    return { boxes, scores: g.where(stays, scores, -Infinity) };
  });
  const [allBoxes, allScores] = (['boxes', 'scores'] as const).map((field) =>
    g.concat(
      levels.map((level) => level[field]),
      1,
    ),
  );
  const [scores, order] = best(g, allScores, limit).map((x) => g.slice(x, [-1], [-END], [1], [-1]));
  const boxes = pick(g, allBoxes, order);
  return { boxes, kept: g.and(g.greater(scores, -Infinity), g.greater(shortSides(g, boxes), 0)) };
}
