import * as losses from '../../../custom-ops/layers/losses/index.js';
import { attribute } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { quote } from '../../../graph/errors.js';
import type { Value } from '../../../graph/model.js';
import { isStatic } from '../../../graph/shapes/dims.js';
import { isFloat, type DataType } from '../../../graph/tensor/data-type.js';
import { choice, flag, float, int, intOrNone, ints, optional, type Argument } from '../arguments.js';
import { lowering, NO_FLOAT16, ONLY_FLOAT32, type Lowering, type Lowerings } from '../lowering.js';
import { UndescribedInputError, type LoweringContext } from '../context.js';

const REDUCTIONS = {
  NONE: 'none',
  SUM: 'sum',
  MEAN: 'mean',
  BATCH_SIZE: 'batch',
  BATCH_MEAN: 'batch',
  VALID: 'valid',
} as const;

type DragonReduction = keyof typeof REDUCTIONS;

export function reduction(fallback: DragonReduction): Argument<losses.ReductionName> {
  const names = choice(Object.keys(REDUCTIONS) as DragonReduction[]);
  return {
    expected: names.expected,
    parse: (value) => REDUCTIONS[names.parse(value)!],
    fallback: { value: REDUCTIONS[fallback] },
  };
}

/** Dragon does not divide by anything for `VALID` in a loss that counts nothing. */
function uncounted(name: losses.ReductionName): Exclude<losses.ReductionName, 'valid'> {
  return name === 'valid' ? 'sum' : name;
}

/** A graph does not record the type of its labels, and Dragon takes several. With `dense`, floats are probabilities. */
export function labelsOf(op: LoweringContext, usual: DataType, dense: boolean = false): Value {
  if (!op.peek(1).type) {
    op.around.warn(
      `the labels ${quote(op.operator.inputs[1])} are taken to be ${usual}; for another type, describe that input`,
    );
  }
  const rank = op.input(0).dims?.length;
  return op.loose(1, rank && (isFloat(op.peek(1).type ?? usual) && dense ? rank : rank - 1), { type: usual });
}

/** Dragon takes this input for a constant, even where the graph computes it. */
export function withoutGradient(g: GraphBuilder, value: Value): Value {
  const fed = g.graph.inputs.some(({ name }) => name === value.name);
  return fed ? value : g.stopGradient(value);
}

function optionalInputs(op: LoweringContext, x: Value, indices: readonly number[]): (Value | undefined)[] {
  return indices.map((index) =>
    op.has(index) ? op.loose(index, x.dims?.length, { type: op.originalType ?? x.type }) : undefined,
  );
}

function ignored(index: number | null): number[] {
  return index === null ? [] : [index];
}

const pair = { inputs: [2, 2], viaFloat32: NO_FLOAT16 } as const;
const kernelPair = { inputs: [2, 2], viaFloat32: ONLY_FLOAT32 } as const;
const focalArguments = { alpha: float(0.25), gamma: float(2, 0), reduction: reduction('VALID') };

function labelLoss2019(loss: typeof losses.nll): Lowering {
  return lowering({
    ...pair,
    args: { axis: int(1), reduction: reduction('VALID'), ignore_labels: ints([]) },
    lower(g, op, { axis, reduction, ignore_labels }) {
      const x = op.float(0);
      return loss(g, x, labelsOf(op, 'float32'), {
        axis: op.looseAxis(x, axis),
        reduction,
        ignoreLabels: ignore_labels,
      });
    },
  });
}

function distanceLoss(loss: typeof losses.l1, fallback: DragonReduction, factor: number = 1): Lowering {
  return lowering({
    inputs: [1, 3],
    viaFloat32: NO_FLOAT16,
    args: { scale: float(1), reduction: reduction(fallback) },
    lower(g, op, { scale, reduction }) {
      const x = op.float(0);
      const [target, weights] = optionalInputs(op, x, [1, 2]);
      return loss(g, [x, target, weights && withoutGradient(g, weights)], {
        scale: scale * factor,
        reduction: uncounted(reduction),
      });
    },
  });
}

function smoothL1(fallback: DragonReduction): Lowering {
  return lowering({
    inputs: [2, 4],
    viaFloat32: ONLY_FLOAT32,
    args: { beta: float(1, 0), reduction: reduction(fallback) },
    lower(g, op, { beta, reduction }) {
      const x = op.float(0);
      const target = op.loose(1, x.dims?.length, { type: op.originalType });
      return losses.smoothL1(g, [x, target, ...optionalInputs(op, x, [2, 3])], {
        beta,
        reduction: uncounted(reduction),
      });
    },
  });
}

const sigmoidCrossEntropy = lowering({
  ...pair,
  args: { reduction: reduction('VALID') },
  lower(g, op, args) {
    const x = op.float(0);
    const targets = op.loose(1, x.dims?.length, { type: op.originalType ?? x.type });
    return losses.sigmoidCrossEntropy(g, x, withoutGradient(g, targets), args);
  },
});

/** The logits behind `x`, if the operator that made it is a softmax over the classes. */
function traceLogits(g: GraphBuilder, x: Value): Value | undefined {
  const node = g.producerOf(x.name);
  const overClasses = node?.opType === 'Softmax' && [2, -1].includes(attribute(node, 'axis', 'int', -1));
  return overClasses ? g.value(node.inputs[0]) : undefined;
}

export const lossLowerings: Lowerings = {
  SigmoidCrossEntropy: sigmoidCrossEntropy,
  SigmoidCrossEntropyLoss: sigmoidCrossEntropy,
  SparseSoftmaxCrossEntropy: labelLoss2019(losses.sparseSoftmaxCrossEntropy),
  L1Loss: { 2019: distanceLoss(losses.l1, 'BATCH_SIZE'), 2024: distanceLoss(losses.l1, 'MEAN') },
  L2Loss: { 2019: distanceLoss(losses.l2, 'BATCH_SIZE', 0.5), 2024: distanceLoss(losses.l2, 'MEAN') },
  SmoothL1Loss: { 2019: smoothL1('BATCH_SIZE'), 2024: smoothL1('MEAN') },
  NLLLoss: {
    2019: labelLoss2019(losses.nll),
    2024: lowering({
      ...pair,
      args: { axis: int(-1), reduction: reduction('VALID'), ignore_index: intOrNone() },
      lower: (g, op, { axis, reduction, ignore_index }) =>
        losses.nll(g, op.float(0), labelsOf(op, 'int64'), {
          axis,
          reduction,
          ignoreLabels: ignored(ignore_index),
        }),
    }),
  },
  SoftmaxCrossEntropy: lowering({
    ...pair,
    args: { axis: int(1), reduction: reduction('MEAN') },
    lower(g, op, { axis, reduction }) {
      const x = op.float(0);
      const options = { axis: op.looseAxis(x, axis), reduction: uncounted(reduction) };
      return losses.softmaxCrossEntropy(g, x, withoutGradient(g, op.loose(1, x.dims?.length)), options);
    },
  }),
  SoftmaxCrossEntropyLoss: lowering({
    ...pair,
    args: { axis: int(-1), reduction: reduction('VALID'), ignore_index: intOrNone() },
    lower(g, op, { axis, reduction, ignore_index }) {
      const x = op.float(0);
      if (!op.peek(1).type && ignore_index === null) {
        throw new UndescribedInputError(
          `the type of ${quote(op.operator.inputs[1])} tells labels from probabilities`,
        );
      }
      const target = labelsOf(op, 'int64', true);
      const options = { axis: op.looseAxis(x, axis), reduction, ignoreLabels: ignored(ignore_index) };
      const loss = isFloat(target.type) ? losses.softmaxCrossEntropy : losses.sparseSoftmaxCrossEntropy;
      return loss(g, x, withoutGradient(g, target), options);
    },
  }),
  SigmoidFocalLoss: {
    2019: lowering({
      ...kernelPair,
      // The torch-style module writes ignore_labels, which the operator never reads.
      args: { ...focalArguments, axis: int(1), neg_id: int(0), ignore_labels: ints([]) },
      lower(g, op, { neg_id, ignore_labels, ...args }) {
        if (ignore_labels.some((label) => label !== -1))
          op.around.warn("'ignore_labels' has no effect, as in Dragon: only the label -1 is ignored");
        return losses.sigmoidFocal(g, op.float(0), labelsOf(op, 'float32'), {
          ...args,
          startIndex: neg_id === 0 ? 1 : 0,
          backgroundLabel: neg_id,
          ignoreNegative: false,
        });
      },
    }),
    2024: lowering({
      ...kernelPair,
      args: { ...focalArguments, axis: int(-1), start_index: int(0, 0) },
      lower: (g, op, { start_index, ...args }) =>
        losses.sigmoidFocal(g, op.float(0), labelsOf(op, 'int64'), {
          ...args,
          startIndex: start_index,
          backgroundLabel: 0,
          ignoreNegative: true,
        }),
    }),
  },
  SoftmaxFocalLoss: lowering({
    ...kernelPair,
    args: { ...focalArguments, axis: int(1), neg_id: int(0), ignore_labels: ints([]) },
    lower: (g, op, { neg_id, ignore_labels, ...args }) =>
      losses.softmaxFocal(g, op.float(0), labelsOf(op, 'float32'), {
        ...args,
        negId: neg_id,
        ignoreLabels: ignore_labels,
      }),
  }),
  CTCLoss: lowering({
    ...kernelPair,
    // use_softmax only made Dragon put a Softmax operator before this one.
    args: { blank_first: flag(true), padding_mask: int(-1), use_softmax: flag(true) },
    expects: () => [{ dims: ['time', 'batch', 'classes'] }, { type: 'int32', dims: ['batch', 'length'] }],
    lower(g, op, { blank_first, padding_mask }) {
      const x = op.withRank(op.float(0), 3);
      const logits = traceLogits(g, op.input(0));
      const options = { blankFirst: blank_first, paddingMask: padding_mask, fromLogits: !!logits };
      const labels = op.withRank(op.input(1), 2);
      const batches = [x.dims![1], labels.dims![0]];
      if (isStatic(batches) && batches[0] !== batches[1])
        op.fail(`it has ${batches[0]} sequences, but ${batches[1]} rows of labels`);
      return losses.ctc(g, logits ?? x, labels, options);
    },
  }),
  Accuracy: lowering({
    inputs: [2, 2],
    args: { axis: optional(int()), top_k: int(1, 1), ignore_labels: ints([]), ignore_index: intOrNone() },
    lower(g, op, { top_k, ignore_labels, ignore_index, ...args }) {
      // Only the 2022 release has ignore_index, and its classes are last by default.
      const isLater = op.operator.args.has('ignore_index');
      const axis = args.axis ?? (isLater ? -1 : 1);
      const x = op.float(0);
      if (top_k > Number(x.dims?.at(axis))) op.fail(`there are fewer than ${top_k} classes`);
      const options = {
        axis: op.looseAxis(x, axis),
        topK: top_k,
        ignoreLabels: [...ignore_labels, ...ignored(ignore_index)],
      };
      return losses.accuracy(g, x, labelsOf(op, isLater ? 'int64' : 'float32'), options);
    },
  }),
};
