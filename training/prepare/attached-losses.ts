import type { ReductionName } from '../../custom-ops/layers/losses/index.js';
import * as losses from '../../custom-ops/layers/losses/index.js';
import type { GraphBuilder } from '../../graph/builder.js';
import { InputError, quote } from '../../graph/errors.js';
import { looseDims } from '../../graph/metadata/loose-inputs.js';
import type { Value } from '../../graph/model.js';
import {
  BOOLEAN,
  checkOptions,
  checkType,
  FRACTION,
  INTEGER,
  listOf,
  NAME,
  NON_NEGATIVE,
  NUMBER,
  oneOf,
  quoteAll,
  withoutUndefined,
  type Check,
} from '../../graph/option-checks.js';
import { formatDims } from '../../graph/shapes/dims.js';
import { traceLogits } from './losses/logits.js';
import { masterType } from './master-weights.js';

/** The arguments of Dragon's loss operators. */
interface Arguments {
  /** The tensor with the labels or targets; a new input if the model lacks it. */
  labels: string;
  /** Further tensors of the same kind. */
  weights?: string;
  insideWeights?: string;
  outsideWeights?: string;
  reduction: Exclude<ReductionName, 'none'>;
  axis: number;
  ignoreLabels: readonly number[];
  alpha: number;
  gamma: number;
  negId: number;
  beta: number;
  scale: number;
  blankFirst: boolean;
  paddingMask: number;
  useSoftmax: boolean;
  /** One for each class. */
  classWeights?: readonly number[];
  labelSmoothing: number;
  /** The labels are a 0 or a 1 for each score, not class numbers. */
  multiLabel: boolean;
  /** The tensor with the number of frames that count in each sequence. */
  inputLengths?: string;
  /** Leaves out a sequence with too few frames for its labels, whose loss would be infinite. */
  skipUnaligned: boolean;
}

const ARGUMENT_CHECKS: Record<keyof Arguments, Check> = {
  labels: NAME,
  weights: NAME,
  insideWeights: NAME,
  outsideWeights: NAME,
  reduction: oneOf(['sum', 'mean', 'batch', 'valid']),
  axis: INTEGER,
  ignoreLabels: listOf(INTEGER),
  alpha: NUMBER,
  gamma: NON_NEGATIVE,
  negId: INTEGER,
  beta: NON_NEGATIVE,
  scale: NUMBER,
  blankFirst: BOOLEAN,
  paddingMask: INTEGER,
  useSoftmax: BOOLEAN,
  classWeights: listOf(NON_NEGATIVE),
  labelSmoothing: FRACTION,
  multiLabel: BOOLEAN,
  inputLengths: NAME,
  skipUnaligned: BOOLEAN,
};

interface Kind {
  /** Every argument that it takes. */
  defaults: Partial<Arguments>;
  /** The operator that the loss applies itself, and that a model made for inference often ends in. */
  includes?: string;
  build(
    g: GraphBuilder,
    x: Value,
    labels: Value,
    given: Arguments,
    input: (name?: string) => Value | undefined,
  ): Value;
}

const SPARSE = { axis: 1, reduction: 'valid', ignoreLabels: [] } as const;
const SOFTENING = { classWeights: undefined, labelSmoothing: 0 } as const;
const FOCAL = {
  axis: 1,
  reduction: 'valid',
  alpha: 0.25,
  gamma: 2,
  negId: 0,
  classWeights: undefined,
} as const;
const DISTANCE = { scale: 1, reduction: 'batch', weights: undefined } as const;

const KINDS = {
  NLLLoss: { defaults: { ...SPARSE, ...SOFTENING }, build: losses.nll },
  SparseSoftmaxCrossEntropy: {
    defaults: { ...SPARSE, ...SOFTENING },
    includes: 'Softmax',
    build: losses.sparseSoftmaxCrossEntropy,
  },
  SoftmaxCrossEntropy: {
    defaults: { axis: 1, reduction: 'mean', ...SOFTENING },
    includes: 'Softmax',
    build: losses.softmaxCrossEntropy,
  },
  SigmoidCrossEntropy: {
    defaults: { reduction: 'valid', ...SOFTENING },
    includes: 'Sigmoid',
    build: losses.sigmoidCrossEntropy,
  },
  SoftmaxFocalLoss: { defaults: { ...SPARSE, ...FOCAL }, includes: 'Softmax', build: losses.softmaxFocal },
  SigmoidFocalLoss: {
    defaults: { ...FOCAL, multiLabel: false },
    includes: 'Sigmoid',
    build(g, x, labels, given) {
      if (given.multiLabel) return losses.multiLabelFocal(g, x, labels, given);
      const labelling = {
        startIndex: given.negId === 0 ? 1 : 0,
        backgroundLabel: given.negId,
        ignoreNegative: false,
      };
      return losses.sigmoidFocal(g, x, labels, { ...given, ...labelling });
    },
  },
  SmoothL1Loss: {
    defaults: { beta: 1, reduction: 'batch', insideWeights: undefined, outsideWeights: undefined },
    build: (g, x, labels, { beta, reduction, insideWeights, outsideWeights }, input) =>
      losses.smoothL1(g, [x, labels, input(insideWeights), input(outsideWeights)], {
        beta,
        reduction: reduction === 'valid' ? 'mean' : reduction,
      }),
  },
  L1Loss: {
    defaults: DISTANCE,
    build: (g, x, labels, given, input) => losses.l1(g, [x, labels, input(given.weights)], given),
  },
  L2Loss: {
    defaults: DISTANCE,
    build: (g, x, labels, { scale, reduction, weights }, input) =>
      losses.l2(g, [x, labels, input(weights)], { scale: scale / 2, reduction }),
  },
  CTCLoss: {
    defaults: {
      blankFirst: true,
      paddingMask: -1,
      useSoftmax: true,
      inputLengths: undefined,
      skipUnaligned: false,
    },
    includes: 'Softmax',
    build: (g, x, labels, given, input) =>
      losses.ctc(g, x, labels, {
        ...given,
        fromLogits: given.useSoftmax,
        lengths: input(given.inputLengths),
      }),
  },
} satisfies Record<string, Kind>;

type LossType = keyof typeof KINDS;

export const LOSS_TYPES = Object.keys(KINDS) as LossType[];

/** A loss to add to the model. [Training](training.md#attached-losses) explains the keys. */
export type AttachedLoss = {
  [Type in LossType]: {
    type: Type;
    /** The prediction. By default the model's only output. Of a Softmax or Sigmoid that the loss applies itself, the logits are taken. */
    input?: string;
    /** What to call the loss; its type by default. */
    name?: string;
    weight?: number;
  } & Partial<Pick<Arguments, 'labels' | (keyof (typeof KINDS)[Type]['defaults'] & keyof Arguments)>>;
}[LossType];

function soleOutput(outputs: readonly string[]): string {
  if (outputs.length === 1) return outputs[0];
  throw new InputError(`Name the prediction in loss.input. The model's outputs are ${quoteAll(outputs)}.`);
}

function checkSequences({ name, dims }: Value): void {
  if (!dims || dims.length === 3) return;
  throw new InputError(`CTCLoss takes [frames, batch, classes], and ${quote(name)} is ${formatDims(dims)}.`);
}

function checkClasses({ name, dims }: Value, { axis, classWeights }: Arguments): void {
  if (classWeights?.every((weight) => weight === 0)) {
    throw new InputError('loss.classWeights needs a weight above 0.');
  }
  if (!dims) return;
  const classes = dims.at(axis);
  if (classes === undefined) {
    const range =
      dims.length > 0
        ? `Use an axis from ${-dims.length} to ${dims.length - 1}`
        : 'Name the scores in loss.input';
    throw new InputError(
      `loss.axis ${axis} is out of range for ${quote(name)}, which is ${formatDims(dims)}. ${range}.`,
    );
  }
  if (classWeights && typeof classes === 'number' && classWeights.length !== classes) {
    throw new InputError(
      `loss.classWeights has ${classWeights.length} weights, and ${quote(name)} has ${classes} classes on axis ${axis}.`,
    );
  }
}

/** Adds the loss to the graph, and gives its name. `outputs` are the model's own. */
export function attachLoss(g: GraphBuilder, loss: AttachedLoss, outputs: readonly string[]): string {
  checkType('loss', loss, KINDS);
  const kind: Kind = KINDS[loss.type];
  const defaults = { labels: 'labels', ...kind.defaults };
  const checks = Object.fromEntries(Object.entries(ARGUMENT_CHECKS).filter(([key]) => key in defaults));
  checkOptions('loss', loss, { type: NAME, input: NAME, name: NAME, weight: NUMBER, ...checks });
  if (loss.name !== undefined && g.has(loss.name)) {
    throw new InputError(`The model already has a tensor ${quote(loss.name)}. Give the loss another name.`);
  }

  const given = { ...defaults, ...withoutUndefined(loss) } as Arguments;
  const input = (name?: string): Value | undefined =>
    name === undefined ? undefined : g.has(name) ? g.value(name) : g.input(name, { type: 'float32' });
  const prediction = g.value(loss.input ?? soleOutput(outputs));
  const axis = loss.type === 'CTCLoss' ? 2 : (given.axis ?? (given.classWeights && 1));
  if (loss.type === 'CTCLoss') checkSequences(prediction);
  else if (axis !== undefined) checkClasses(prediction, { ...given, axis });
  const activation = given.useSoftmax === false ? undefined : kind.includes;
  const x = (activation && traceLogits(g, prediction, activation, axis)) || prediction;
  const name = g.names.claim(loss.name ?? loss.type);
  const ownInputs = g.graph.inputs.length;
  const result = g.scope(name, () =>
    kind.build(g, g.cast(x, masterType(x.type)), input(given.labels)!, given, input),
  );
  const usualRank = (input: string): number => {
    if (loss.type === 'CTCLoss') return input === given.labels ? 2 : 1;
    return (
      (x.dims?.length ?? 1) - Number('negId' in defaults ? !given.multiLabel : 'ignoreLabels' in defaults)
    );
  };
  g.graph.inputs = g.graph.inputs.map((value, i) =>
    i < ownInputs ? value : { ...value, dims: looseDims(value.name, usualRank(value.name)) },
  );
  return g.op('Identity', [result], {}, { outputs: [name] }).name;
}
