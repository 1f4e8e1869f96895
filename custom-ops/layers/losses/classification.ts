import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { Reduction, sigmoidFocalLoss, softmaxFocalLoss } from '../../definitions/index.js';
import {
  checkCount,
  kernelLabels,
  positionsOf,
  reduceTerms,
  shapedLike,
  type ReductionName,
} from './terms.js';

export interface ClassOptions {
  axis: number;
  reduction: ReductionName;
}

/** Both as PyTorch's cross entropy defines them. */
export interface Softening {
  /** One for each class. The `valid` reduction then divides by the summed weights of the labels. */
  classWeights?: readonly number[];
  /** It divides by their number all the same, as SegNet does. */
  dividesByCount?: boolean;
  /** The share of each target that is spread evenly over the classes. */
  labelSmoothing?: number;
}

export interface LabelOptions extends ClassOptions {
  ignoreLabels: readonly number[];
}

export interface FocalOptions extends ClassOptions {
  alpha: number;
  gamma: number;
  /** One for each class, as in the cross entropy of the same kind. */
  classWeights?: readonly number[];
}

/** Stands for a negative label, which ONNX would read from the end. Out of range, it fails like any bad label. */
export const NO_CLASS = 2 ** 31 - 1;

/** Labels in the shape of `x`, with a size of 1 on `axis`. */
export function labelsAlong(g: GraphBuilder, labels: Value, x: Value, axis: number): Value {
  checkCount('labels', labels, positionsOf(x, axis));
  const after = axis === -1 ? [] : [g.shape(x, axis + 1)];
  return g.reshape(g.cast(labels, 'int32'), [g.shape(x, 0, axis), 1, ...after]);
}

/** Which `classes` are negative, or have lost their label in the cast: an int64 wraps, and a GPU makes 0 of NaN. */
function areNoClass(g: GraphBuilder, labels: Value, classes: Value): Value {
  if (labels.type === 'int32') return g.less(classes, 0);
  const given = g.reshape(g.cast(labels, 'float32'), g.shape(classes));
  return g.not(g.and(g.greater(given, -1), g.less(given, NO_CLASS)));
}

function isAmong(g: GraphBuilder, classes: Value, labels: readonly number[]): Value {
  return labels.map((label) => g.equal(classes, label)).reduce((a, b) => g.or(a, b));
}

/** The share of labels that are among the `topK` highest scores. */
export function accuracy(
  g: GraphBuilder,
  x: Value,
  labels: Value,
  { axis, topK, ignoreLabels }: { axis: number; topK: number; ignoreLabels: readonly number[] },
): Value {
  const classes = labelsAlong(g, labels, x, axis);
  const [, best] = g.ops('TopK', [x, g.ints([topK])], { axis }, { outputs: 2 });
  const hits = g.sum(g.cast(g.equal(g.cast(best, 'int32'), classes), 'float32'), [axis], true);
  if (ignoreLabels.length === 0) return reduceTerms(g, x, hits, 'mean');
  const counted = g.not(isAmong(g, classes, ignoreLabels));
  return reduceTerms(g, x, g.where(counted, hits, 0), 'valid', counted);
}

/** `x`, with each class on `axis` multiplied by its weight. */
function weighClasses(
  g: GraphBuilder,
  x: Value,
  axis: number,
  weights: readonly number[] | undefined,
): Value {
  if (!weights) return x;
  const trailing = axis < 0 ? g.ints([-axis - 1]) : g.shape(g.shape(x, axis + 1));
  return g.mul(x, g.reshape(g.vector(weights, x.type), [weights.length, g.filled(trailing, 1, 'int64')]));
}

function mixed(g: GraphBuilder, own: Value, share: number, other: () => Value): Value {
  return share === 0 ? own : g.add(g.mul(own, 1 - share), g.mul(share, other()));
}

/** A weighted mean is the same in any unit. In this one, its divisor is 0 or at least 1, as a count is. */
function inUnitsOfLeast(weights: readonly number[]): number[] {
  const least = weights.reduce((a, b) => (b > 0 ? Math.min(a, b) : a), Infinity);
  return weights.map((weight) => weight / least);
}

/** The negative log-likelihood of sparse labels; `x` holds log-probabilities. */
export function nll(
  g: GraphBuilder,
  x: Value,
  labels: Value,
  {
    axis,
    reduction,
    ignoreLabels,
    classWeights,
    labelSmoothing = 0,
    dividesByCount,
  }: LabelOptions & Softening,
): Value {
  const classes = labelsAlong(g, labels, x, axis);
  const strict = g.where(areNoClass(g, labels, classes), NO_CLASS, classes);
  const ignored = ignoreLabels.length > 0 ? isAmong(g, classes, ignoreLabels) : undefined;
  const unlessIgnored = (value: Value): Value => (ignored ? g.where(ignored, 0, value) : value);
  const indices = unlessIgnored(strict);
  const picked = g.op(
    'GatherElements',
    [x, indices],
    { axis },
    { purpose: 'label_must_be_a_class_or_ignored' },
  );

  const isWeightedMean = reduction === 'valid' && !dividesByCount;
  const weights = classWeights && isWeightedMean ? inUnitsOfLeast(classWeights) : classWeights;
  const labelWeights = weights && g.gather(g.vector(weights, x.type), indices);
  const overClasses = (): Value => g.mean(weighClasses(g, x, axis, weights), [axis], true);
  const own = labelWeights ? g.mul(picked, labelWeights) : picked;
  const terms = unlessIgnored(g.neg(mixed(g, own, labelSmoothing, overClasses)));
  if (reduction === 'none') return g.squeeze(terms, [axis]);
  const counted = labelWeights && isWeightedMean ? unlessIgnored(labelWeights) : ignored && g.not(ignored);
  return reduceTerms(g, x, terms, reduction, counted);
}

export function sparseSoftmaxCrossEntropy(
  g: GraphBuilder,
  x: Value,
  labels: Value,
  options: LabelOptions & Softening,
): Value {
  return nll(g, g.op('LogSoftmax', [x], { axis: options.axis }), labels, options);
}

/** `targets` are probabilities, one for each logit. */
export function softmaxCrossEntropy(
  g: GraphBuilder,
  x: Value,
  targets: Value,
  { axis, reduction, classWeights, labelSmoothing = 0 }: ClassOptions & Softening,
): Value {
  const even = (): Value => g.reciprocal(g.cast(g.dim(x, axis), x.type));
  const smoothed = mixed(g, shapedLike(g, 'targets', targets, x), labelSmoothing, even);
  const weighted = g.mul(weighClasses(g, smoothed, axis, classWeights), g.op('LogSoftmax', [x], { axis }));
  return reduceTerms(g, x, g.neg(g.sum(weighted, [axis])), reduction);
}

/** A negative target is ignored. A class's weight multiplies its terms, and leaves the divisor as it is. */
export function sigmoidCrossEntropy(
  g: GraphBuilder,
  x: Value,
  targets: Value,
  {
    reduction,
    labelSmoothing = 0,
    classWeights,
    axis = 1,
  }: { reduction: ReductionName; axis?: number } & Softening,
): Value {
  const t = shapedLike(g, 'targets', targets, x);
  const counted = g.greaterOrEqual(t, 0);
  const smoothed = mixed(g, t, labelSmoothing, () => g.scalar(0.5, x.type));
  const terms = weighClasses(g, g.sub(g.softplus(x), g.mul(x, smoothed)), axis, classWeights);
  return reduceTerms(g, x, g.where(counted, terms, 0), reduction, counted);
}

function focalInputs(g: GraphBuilder, x: Value, labels: Value, axis: number): Value[] {
  checkCount('labels', labels, positionsOf(x, axis));
  return [g.cast(x, 'float32'), kernelLabels(g, labels)];
}

export interface SigmoidFocalOptions extends FocalOptions {
  /** The label of channel 0. */
  startIndex: number;
  backgroundLabel: number;
  /** Ignores every negative label, and not only -1. */
  ignoreNegative: boolean;
}

/** The labels as the focal kernels read them: without their fractions. */
function wholeLabels(g: GraphBuilder, labels: Value): Value {
  return g.cast(g.cast(labels, 'int32'), 'float32');
}

export function sigmoidFocal(g: GraphBuilder, x: Value, labels: Value, options: SigmoidFocalOptions): Value {
  const { axis, alpha, gamma, classWeights, reduction, startIndex } = options;
  const [loss] = sigmoidFocalLoss.call(g, focalInputs(g, x, labels, axis), {
    axis,
    alpha,
    gamma,
    start_index: startIndex,
    background_label: options.backgroundLabel,
    ignore_negative: options.ignoreNegative,
    reduction: Reduction[classWeights ? 'none' : reduction],
  });
  if (!classWeights) return loss;
  const channel = g.sub(wholeLabels(g, labels), startIndex);
  const positive = g.and(g.greaterOrEqual(channel, 0), g.less(channel, classWeights.length));
  return reduceTerms(g, x, weighClasses(g, loss, axis, classWeights), reduction, positive);
}

/** With a target of 0 or 1 for each logit, so that a sample may have several classes. One of -1 is ignored. */
export function multiLabelFocal(g: GraphBuilder, x: Value, targets: Value, options: FocalOptions): Value {
  const { axis, classWeights, reduction } = options;
  const labelling = { axis: -1, startIndex: 1, backgroundLabel: 0, ignoreNegative: false };
  const terms = sigmoidFocal(g, g.unsqueeze(x, [-1]), targets, {
    ...options,
    ...labelling,
    classWeights: undefined,
    reduction: 'none',
  });
  const weighted = weighClasses(g, g.squeeze(terms, [-1]), axis, classWeights);
  return reduceTerms(g, x, weighted, reduction, g.equal(wholeLabels(g, targets), 1));
}

export function softmaxFocal(
  g: GraphBuilder,
  x: Value,
  labels: Value,
  options: FocalOptions & LabelOptions & { negId: number },
): Value {
  const { axis, alpha, gamma, classWeights, reduction, ignoreLabels, negId } = options;
  const [loss] = softmaxFocalLoss.call(g, focalInputs(g, x, labels, axis), {
    axis,
    alpha,
    gamma,
    neg_id: negId,
    ignore_labels: ignoreLabels,
    reduction: Reduction[classWeights ? 'none' : reduction],
  });
  if (!classWeights) return loss;
  const classes = g.reshape(wholeLabels(g, labels), g.shape(loss));
  // The op refuses a label that is no class, unless it is ignored.
  const indices = g.cast(g.min(g.max(classes, 0), classWeights.length - 1), 'int32');
  const weights = g.gather(
    g.vector(reduction === 'valid' ? inUnitsOfLeast(classWeights) : classWeights),
    indices,
  );
  const above = g.greater(classes, negId);
  const positive = ignoreLabels.length > 0 ? g.and(above, g.not(isAmong(g, classes, ignoreLabels))) : above;
  return reduceTerms(g, x, g.mul(loss, weights), reduction, g.where(positive, weights, 0));
}
