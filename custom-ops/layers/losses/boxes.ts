// The loss of a detector's box deltas.
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Decoder } from '../../../graph/metadata/decoders.js';
import type { BoxLoss } from '../../../graph/metadata/detector-training.js';
import type { Value } from '../../../graph/model.js';
import { smoothL1 } from './regression.js';
import { reduceTerms } from './terms.js';

export interface BoxLossOptions extends BoxLoss {
  /** The one that holds a box's four deltas. */
  axis: number;
  /** Of SmoothL1. */
  beta: number;
  transform?: Decoder['transform'];
}

const EPSILON = 1e-7;

/** One minus the generalised IoU. It is the same at any scale, so the anchors are taken as unit squares. */
function giouTerms(g: GraphBuilder, x: Value, targets: Value, { axis, transform }: BoxLossOptions): Value {
  const pairs = (values: Value, length: number): Value[] =>
    [0, length].map((start) => g.slice(values, [start], [start + length], [axis]));
  const edgesOf = (deltas: Value): Value[] => {
    if (transform === 'linear') return pairs(g.relu(deltas), 2).map((reach, i) => (i ? reach : g.neg(reach)));
    const [centre, growth] = pairs(deltas, 2);
    const half = g.mul(g.exp(growth), 0.5);
    return [g.sub(centre, half), g.add(centre, half)];
  };
  const area = (sizes: Value): Value => g.mul(...pairs(sizes, 1));
  const [[starts, ends], [trueStarts, trueEnds]] = [x, targets].map(edgesOf);
  const shared = area(g.relu(g.sub(g.min(ends, trueEnds), g.max(starts, trueStarts))));
  const hull = area(g.sub(g.max(ends, trueEnds), g.min(starts, trueStarts)));
  const union = g.sub(g.add(area(g.sub(ends, starts)), area(g.sub(trueEnds, trueStarts))), shared);
  const iou = g.div(shared, g.add(union, EPSILON));
  return g.add(g.sub(1, iou), g.div(g.sub(hull, union), g.add(hull, EPSILON)));
}

/**
 * The sum over the boxes that `inside` marks with 1, each times its `outside` weight and the loss's own.
 * All three broadcast against `x`, and the two weights have a size of 1 on the axis of the deltas.
 */
export function boxLoss(
  g: GraphBuilder,
  [x, targets, inside, outside]: readonly [Value, Value, Value, Value?],
  options: BoxLossOptions,
): Value {
  const { type, beta, weight } = options;
  const factor = outside ? g.mul(outside, weight) : g.vector([weight]);
  if (type === 'giou') {
    // An unused delta may be large enough for its exponential to overflow.
    const terms = giouTerms(g, g.mul(x, inside), targets, options);
    return reduceTerms(g, x, g.mul(terms, g.mul(inside, factor)), 'sum');
  }
  const spread = (part: Value): Value => g.expand(part, g.shape(x));
  return smoothL1(g, [x, spread(targets), spread(inside), outside ? spread(factor) : factor], {
    beta: type === 'l1' ? 0 : beta,
    reduction: 'sum',
  });
}
