import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { Reduction, smoothL1Loss } from '../../definitions/index.js';
import { checkCount, reduceTerms, shapedLike, type ReductionName } from './terms.js';

export interface DistanceOptions {
  /** A factor on every term. */
  scale: number;
  reduction: ReductionName;
}

/** `[x, target?, weights?]`. */
type DistanceInputs = readonly [Value, ...(Value | undefined)[]];

function distanceLoss(
  g: GraphBuilder,
  [x, target, weights]: DistanceInputs,
  { scale, reduction }: DistanceOptions,
  measure: (difference: Value) => Value,
): Value {
  const difference = target ? g.sub(x, shapedLike(g, 'targets', target, x)) : x;
  const terms = measure(weights ? g.mul(difference, shapedLike(g, 'weights', weights, x)) : difference);
  return reduceTerms(g, x, scale === 1 ? terms : g.mul(terms, scale), reduction);
}

/** Each term is `scale * |weights * (x - target)|`. */
export function l1(g: GraphBuilder, inputs: DistanceInputs, options: DistanceOptions): Value {
  return distanceLoss(g, inputs, options, (d) => g.abs(d));
}

/** Each term is `scale * (weights * (x - target))²`. */
export function l2(g: GraphBuilder, inputs: DistanceInputs, options: DistanceOptions): Value {
  return distanceLoss(g, inputs, options, (d) => g.mul(d, d));
}

/** Takes `[x, target, inside?, outside?]`. */
export function smoothL1(
  g: GraphBuilder,
  [x, target, inside, outside]: readonly [Value, Value, ...(Value | undefined)[]],
  { beta, reduction }: { beta: number; reduction: Exclude<ReductionName, 'valid'> },
): Value {
  checkCount('targets', target, x.dims);
  const weights = [inside, outside].map((weight) => {
    if (weight && !weight.dims?.every((size) => size === 1)) checkCount('weights', weight, x.dims);
    return weight ?? g.vector([1]);
  });
  const inputs = [x, target, ...weights].map((input) => g.cast(input, 'float32'));
  return smoothL1Loss.call(g, inputs, { beta, reduction: Reduction[reduction] })[0];
}
