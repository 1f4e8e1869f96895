import { END, type GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { ctcLoss } from '../../definitions/index.js';
import { kernelLabels } from './terms.js';

// The op reads every frame. One that is certain to be blank changes no sequence's probability, so frames are left
// out by making them so, and a whole sequence by taking its labels away as well.

export interface CtcOptions {
  blankFirst: boolean;
  paddingMask: number;
  /** Whether `x` holds logits, and not probabilities. */
  fromLogits: boolean;
  /** How many frames of each sequence count; all by default. */
  lengths?: Value;
  /** A sequence with too few frames for its labels adds 0 to the loss, in place of infinity. */
  skipUnaligned?: boolean;
}

/** Marks the node that gives the op its frames. Its condition compares each frame's number with the lengths. */
export const WITHIN_LENGTHS = 'dragon:within-lengths';

/** `[N, 1]`: one frame for each label, and one for the blank between two equal ones. */
function framesNeeded(g: GraphBuilder, labels: Value, paddingMask: number): Value {
  const count = (marks: Value): Value => g.sum(g.cast(marks, 'float32'), [1], true);
  const pads = g.cast(g.equal(labels, paddingMask), 'float32');
  const present = g.equal(g.op('CumSum', [pads, g.scalar(1, 'int64')]), 0);
  const later = (rows: Value): Value => g.slice(rows, [1], [END], [1]);
  const repeated = g.equal(later(labels), g.slice(labels, [0], [-1], [1]));
  return g.add(count(present), count(g.and(repeated, later(present))));
}

function numbered(g: GraphBuilder, x: Value, axis: number): Value {
  return g.cast(g.iota(g.dim(x, axis)), 'float32');
}

function certainBlank(g: GraphBuilder, x: Value, { blankFirst, fromLogits }: CtcOptions): Value {
  const isBlank = g.equal(numbered(g, x, 2), blankFirst ? 0 : g.sub(g.cast(g.dim(x, 2), 'float32'), 1));
  return fromLogits ? g.where(isBlank, 0, -Infinity) : g.where(isBlank, 1, 0);
}

/** `x` and the labels, without the frames and sequences that do not count. */
function counted(g: GraphBuilder, x: Value, labels: Value, options: CtcOptions): Value[] {
  const { lengths, skipUnaligned, paddingMask } = options;
  if (!lengths && !skipUnaligned) return [x, labels];
  let frames = lengths
    ? g.reshape(g.cast(lengths, 'float32'), [g.dim(x, 1), 1])
    : g.cast(g.dim(x, 0), 'float32');
  if (skipUnaligned) {
    const skipped = g.greater(framesNeeded(g, g.cast(labels, 'float32'), paddingMask), frames);
    frames = g.where(skipped, 0, frames);
    labels = g.where(skipped, paddingMask, labels);
  }
  const within = g.less(g.unsqueeze(numbered(g, x, 0), [1, 2]), frames);
  const masked = g.op('Where', [within, x, certainBlank(g, x, options)], {}, { doc: WITHIN_LENGTHS });
  return [masked, labels];
}

/** `x` is `[frames, batch, classes]`, and `labels` `[batch, longest]`. */
export function ctc(g: GraphBuilder, x: Value, labels: Value, options: CtcOptions): Value {
  return ctcLoss.call(g, counted(g, g.cast(x, 'float32'), kernelLabels(g, labels), options), {
    blank_first: options.blankFirst,
    padding_mask: options.paddingMask,
    from_logits: options.fromLogits,
  })[0];
}
