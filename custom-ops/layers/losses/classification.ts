import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { ctcLoss, Reduction, sigmoidFocalLoss, softmaxFocalLoss } from '../../definitions/index.js';
import { checkCount, positionsOf, reduceTerms, shapedLike, type ReductionName } from './terms.js';

export interface ClassOptions {
  axis: number;
  reduction: ReductionName;
}

export interface LabelOptions extends ClassOptions {
  ignoreLabels: readonly number[];
}

export interface FocalOptions extends ClassOptions {
  alpha: number;
  gamma: number;
}

const LARGEST_INT32 = 2 ** 31 - 1;

/** Labels in the shape of `x`, with a size of 1 on `axis`. */
function labelsAlong(g: GraphBuilder, labels: Value, x: Value, axis: number): Value {
  checkCount('labels', labels, positionsOf(x, axis));
  const after = axis === -1 ? [] : [g.shape(x, axis + 1)];
  return g.reshape(g.cast(labels, 'int32'), [g.shape(x, 0, axis), 1, ...after]);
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

/** The negative log-likelihood of sparse labels; `x` holds log-probabilities. */
export function nll(
  g: GraphBuilder,
  x: Value,
  labels: Value,
  { axis, reduction, ignoreLabels }: LabelOptions,
): Value {
  const classes = labelsAlong(g, labels, x, axis);
  // ONNX would read a negative index from the end. Out of range, it is an error like any other bad label.
  const strict = g.where(g.less(classes, 0), LARGEST_INT32, classes);
  const lossAt = (indices: Value): Value =>
    g.neg(g.op('GatherElements', [x, indices], { axis }, { purpose: 'label_must_be_a_class_or_ignored' }));
  const reduce = (terms: Value, counted?: Value): Value =>
    reduction === 'none' ? g.squeeze(terms, [axis]) : reduceTerms(g, x, terms, reduction, counted);
  if (ignoreLabels.length === 0) return reduce(lossAt(strict));
  const ignored = isAmong(g, classes, ignoreLabels);
  return reduce(g.where(ignored, 0, lossAt(g.where(ignored, 0, strict))), g.not(ignored));
}

export function sparseSoftmaxCrossEntropy(
  g: GraphBuilder,
  x: Value,
  labels: Value,
  options: LabelOptions,
): Value {
  return nll(g, g.op('LogSoftmax', [x], { axis: options.axis }), labels, options);
}

/** `targets` are probabilities, one for each logit. */
export function softmaxCrossEntropy(
  g: GraphBuilder,
  x: Value,
  targets: Value,
  { axis, reduction }: ClassOptions,
): Value {
  const weighted = g.mul(shapedLike(g, 'targets', targets, x), g.op('LogSoftmax', [x], { axis }));
  return reduceTerms(g, x, g.neg(g.sum(weighted, [axis])), reduction);
}

/** A negative target is ignored. */
export function sigmoidCrossEntropy(
  g: GraphBuilder,
  x: Value,
  targets: Value,
  { reduction }: { reduction: ReductionName },
): Value {
  const t = shapedLike(g, 'targets', targets, x);
  const counted = g.greaterOrEqual(t, 0);
  return reduceTerms(g, x, g.where(counted, g.sub(g.softplus(x), g.mul(x, t)), 0), reduction, counted);
}

/** Labels in a type that the kernels take. */
function kernelLabels(g: GraphBuilder, labels: Value): Value {
  return labels.type === 'float32' || labels.type === 'int64' ? labels : g.cast(labels, 'int32');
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

export function sigmoidFocal(g: GraphBuilder, x: Value, labels: Value, options: SigmoidFocalOptions): Value {
  const { axis, alpha, gamma } = options;
  return sigmoidFocalLoss.call(g, focalInputs(g, x, labels, axis), {
    axis,
    alpha,
    gamma,
    start_index: options.startIndex,
    background_label: options.backgroundLabel,
    ignore_negative: options.ignoreNegative,
    reduction: Reduction[options.reduction],
  })[0];
}

export function softmaxFocal(
  g: GraphBuilder,
  x: Value,
  labels: Value,
  options: FocalOptions & LabelOptions & { negId: number },
): Value {
  const { axis, alpha, gamma } = options;
  return softmaxFocalLoss.call(g, focalInputs(g, x, labels, axis), {
    axis,
    alpha,
    gamma,
    neg_id: options.negId,
    ignore_labels: options.ignoreLabels,
    reduction: Reduction[options.reduction],
  })[0];
}

export interface CtcOptions {
  blankFirst: boolean;
  paddingMask: number;
  /** Whether `x` holds logits, and not probabilities. */
  fromLogits: boolean;
}

export function ctc(g: GraphBuilder, x: Value, labels: Value, options: CtcOptions): Value {
  return ctcLoss.call(g, [g.cast(x, 'float32'), kernelLabels(g, labels)], {
    blank_first: options.blankFirst,
    padding_mask: options.paddingMask,
    from_logits: options.fromLogits,
  })[0];
}
