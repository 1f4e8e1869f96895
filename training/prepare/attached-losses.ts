import * as losses from '../../custom-ops/layers/losses/index.js';
import type { ReductionName } from '../../custom-ops/layers/losses/index.js';
import type { GraphBuilder } from '../../graph/builder.js';
import { producersOf } from '../../graph/edit.js';
import { InputError, quote } from '../../graph/errors.js';
import type { Value } from '../../graph/model.js';
import {
  BOOLEAN,
  checkOptions,
  checkType,
  INTEGER,
  listOf,
  NAME,
  NON_NEGATIVE,
  NUMBER,
  oneOf,
  quoteAll,
  withoutUndefined,
  type Rule,
} from '../../graph/option-checks.js';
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
}

const ARGUMENT_RULES: Record<keyof Arguments, Rule> = {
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
const FOCAL = { axis: 1, reduction: 'valid', alpha: 0.25, gamma: 2, negId: 0 } as const;
const DISTANCE = { scale: 1, reduction: 'batch', weights: undefined } as const;

const KINDS = {
  NLLLoss: { defaults: SPARSE, build: losses.nll },
  SparseSoftmaxCrossEntropy: {
    defaults: SPARSE,
    includes: 'Softmax',
    build: losses.sparseSoftmaxCrossEntropy,
  },
  SoftmaxCrossEntropy: {
    defaults: { axis: 1, reduction: 'mean' },
    includes: 'Softmax',
    build: losses.softmaxCrossEntropy,
  },
  SigmoidCrossEntropy: {
    defaults: { reduction: 'valid' },
    includes: 'Sigmoid',
    build: losses.sigmoidCrossEntropy,
  },
  SoftmaxFocalLoss: { defaults: { ...SPARSE, ...FOCAL }, includes: 'Softmax', build: losses.softmaxFocal },
  SigmoidFocalLoss: {
    defaults: FOCAL,
    includes: 'Sigmoid',
    build(g, x, labels, given) {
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
    defaults: { blankFirst: true, paddingMask: -1, useSoftmax: true },
    build: (g, x, labels, given) => losses.ctc(g, x, labels, { ...given, fromLogits: given.useSoftmax }),
  },
} satisfies Record<string, Kind>;

type LossType = keyof typeof KINDS;

export const LOSS_TYPES = Object.keys(KINDS) as LossType[];

/** One of Dragon's losses, to be added to the model. */
export type AttachedLoss = {
  [Type in LossType]: {
    type: Type;
    /** The prediction. By default the model's only output, or the logits behind it if that is a Softmax or Sigmoid. */
    input?: string;
    /** What to call the loss; its type by default. */
    name?: string;
    weight?: number;
  } & Partial<Pick<Arguments, 'labels' | (keyof (typeof KINDS)[Type]['defaults'] & keyof Arguments)>>;
}[LossType];

function defaultPrediction(g: GraphBuilder, outputs: readonly string[], { includes }: Kind): Value {
  if (outputs.length !== 1) {
    throw new InputError(`Name the prediction in loss.input. The model's outputs are ${quoteAll(outputs)}.`);
  }
  const producers = producersOf(g.graph);
  let last = producers.get(outputs[0]);
  while (last?.opType === 'Identity') last = producers.get(last.inputs[0]);
  return g.value(last && last.opType === includes ? last.inputs[0] : outputs[0]);
}

/** Adds the loss to the graph, and gives its name. `outputs` are the model's own. */
export function attachLoss(g: GraphBuilder, loss: AttachedLoss, outputs: readonly string[]): string {
  checkType('loss', loss, KINDS);
  const kind: Kind = KINDS[loss.type];
  const defaults = { labels: 'labels', ...kind.defaults };
  const rules = Object.fromEntries(Object.entries(ARGUMENT_RULES).filter(([key]) => key in defaults));
  checkOptions('loss', loss, { type: NAME, input: NAME, name: NAME, weight: NUMBER, ...rules });
  if (loss.name !== undefined && g.has(loss.name)) {
    throw new InputError(`The model already has a tensor ${quote(loss.name)}. Give the loss another name.`);
  }

  const given = { ...defaults, ...withoutUndefined(loss) } as Arguments;
  const input = (name?: string): Value | undefined =>
    name === undefined ? undefined : g.has(name) ? g.value(name) : g.input(name, { type: 'float32' });
  const x = loss.input === undefined ? defaultPrediction(g, outputs, kind) : g.value(loss.input);
  const name = g.names.claim(loss.name ?? loss.type);
  const result = g.scope(name, () =>
    kind.build(g, g.cast(x, masterType(x.type)), input(given.labels)!, given, input),
  );
  return g.op('Identity', [result], {}, { outputs: [name] }).name;
}
