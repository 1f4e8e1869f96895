import {
  labelsAlong,
  nll,
  sigmoidCrossEntropy,
  sparseSoftmaxCrossEntropy,
} from '../../../custom-ops/layers/losses/index.js';
import { checkCount, reduceTerms, shapedLike } from '../../../custom-ops/layers/losses/terms.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { range } from '../../../graph/shapes/dims.js';
import { choice, flag, float, floats, int, ints } from '../arguments.js';
import { labelsOf, reduction, withoutGradient } from '../layers/losses.js';
import { lowering, type Lowering } from '../lowering.js';
import type { LoweringContext } from '../context.js';

/** Keeps the root's gradient finite between two equal rows. */
const LEAST_SQUARE = 1e-24;

/** The input at `index` as a column, with one number for each of `rows`. */
function perRow(g: GraphBuilder, op: LoweringContext, index: number, rows: Value): Value {
  const labels = op.loose(index, 1, { type: 'float32' });
  checkCount('labels', labels, rows.dims!.slice(0, 1));
  return g.reshape(g.cast(labels, 'int64'), [g.dim(rows, 0), 1]);
}

const contrastive = lowering({
  inputs: [3, 3],
  args: { margin: float(1), legacy_version: flag(false) },
  lower(g, op, { margin, legacy_version }) {
    const a = op.float(0);
    const b = shapedLike(g, 'second rows', op.loose(1, a.dims?.length, { type: a.type }), a);
    const difference = g.op('Flatten', [g.sub(a, b)], { axis: 1 });
    const square = g.sum(g.mul(difference, difference), [1], true);
    const shortfall = g.relu(g.sub(margin, legacy_version ? square : g.sqrt(g.max(square, LEAST_SQUARE))));
    const apart = legacy_version ? shortfall : g.mul(shortfall, shortfall);
    const terms = g.where(g.equal(perRow(g, op, 2, square), 0), apart, square);
    return reduceTerms(g, a, g.mul(terms, 0.5), 'batch');
  },
});

const hinge = lowering({
  inputs: [2, 2],
  args: { norm: choice(['L1', 'L2'], 'L1') },
  lower(g, op, { norm }) {
    const x = g.op('Flatten', [op.float(0)], { axis: 1 });
    const classes = g.iota(g.dim(x, 1));
    // Through Gather, a label that is no class is an error.
    const labels = perRow(g, op, 1, x);
    const own = g.gather(classes, g.where(g.less(labels, 0), g.dim(x, 1), labels));
    const margins = g.relu(g.add(g.where(g.equal(own, classes), g.neg(x), x), 1));
    return reduceTerms(g, x, norm === 'L1' ? margins : g.mul(margins, margins), 'batch');
  },
});

const accuracyArguments = { axis: int(1), top_k: int(1, 1), ignore_labels: ints([]) };

/** 1 for each score that is above all but `topK - 1` others. */
function hitsOf(g: GraphBuilder, op: LoweringContext, x: Value, axis: number, topK: number): Value {
  if (topK > Number(x.dims?.at(axis))) op.fail(`there are fewer than ${topK} classes`);
  const nobody = g.filled(g.shape(g.slice(x, [0], [1], [axis])), -Infinity, x.type);
  const [leaders] = g.ops(
    'TopK',
    [g.concat([x, nobody], axis), g.ints([topK + 1])],
    { axis },
    { outputs: 2 },
  );
  return g.cast(g.greater(x, g.slice(leaders, [topK], [topK + 1], [axis])), x.type);
}

const strictAccuracy = lowering({
  inputs: [2, 2],
  args: accuracyArguments,
  lower(g, op, { top_k, ignore_labels: ignoreLabels, ...args }) {
    const x = op.float(0);
    const axis = op.looseAxis(x, args.axis);
    return nll(g, g.neg(hitsOf(g, op, x, axis, top_k)), labelsOf(op, 'float32'), {
      axis,
      reduction: 'valid',
      ignoreLabels,
    });
  },
});

/** In all, and for each class. A label that is no class is wrong: SegNet's nets have only their loss ignore it. */
const classAccuracy = lowering({
  inputs: [2, 2],
  args: accuracyArguments,
  lower(g, op, { top_k, ignore_labels, ...args }) {
    const x = op.float(0);
    const axis = op.axis(x, args.axis);
    const labels = labelsAlong(g, labelsOf(op, 'float32'), x, axis);
    const others = range(0, op.rank(x)).filter((other) => other !== axis);
    // Counted at run time, so that it follows a head that is fitted to other classes.
    const count = g.gather(g.op('Shape', [x]), axis);
    const classes = g.unsqueeze(g.cast(g.iota(count), 'int32'), others);
    const counted = ignore_labels.reduce(
      (mask, ignored) => g.where(g.equal(labels, ignored), 0, mask),
      g.filled(g.shape(labels), 1, x.type),
    );
    const own = g.where(g.equal(labels, classes), counted, 0);
    const right = g.sum(g.mul(own, hitsOf(g, op, x, axis, top_k)), others);
    return [g.div(g.sum(right), g.max(g.sum(counted), 1)), g.div(right, g.max(g.sum(own, others), 1))];
  },
});

const weightedSoftmaxLoss = lowering({
  inputs: [2, 2],
  args: { axis: int(1), reduction: reduction('VALID'), ignore_labels: ints([]), class_weighting: floats([]) },
  lower(g, op, { class_weighting: classWeights, ignore_labels: ignoreLabels, ...args }) {
    const x = op.float(0);
    const axis = op.looseAxis(x, args.axis);
    const classes = x.dims?.at(axis);
    if (classWeights.length === 0 || (typeof classes === 'number' && classes !== classWeights.length))
      op.fail(`it needs one 'class_weighting' for each class, and has ${classWeights.length}`);
    return sparseSoftmaxCrossEntropy(g, x, labelsOf(op, 'float32'), {
      ...args,
      axis,
      ignoreLabels,
      classWeights,
      dividesByCount: true,
    });
  },
});

export const lossLowerings: Record<string, Lowering> = {
  ContrastiveLoss: contrastive,
  HingeLoss: hinge,
  StrictAccuracy: strictAccuracy,
  ClassAccuracy: classAccuracy,
  WeightedSoftmaxLoss: weightedSoftmaxLoss,
  SigmoidCrossEntropyLoss: lowering({
    inputs: [2, 2],
    args: { reduction: reduction('BATCH_SIZE'), ignore_label: int(-1) },
    lower(g, op, { reduction, ignore_label }) {
      const x = op.float(0);
      const targets = g.cast(withoutGradient(g, op.loose(1, x.dims?.length, { type: x.type })), x.type);
      const marked =
        ignore_label < 0 ? targets : g.where(g.equal(g.floor(targets), ignore_label), -1, targets);
      return sigmoidCrossEntropy(g, x, marked, { reduction });
    },
  }),
};
