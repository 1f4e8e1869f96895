import { InputError } from '../../../../graph/errors.js';
import type { Message } from '../../protobuf/message.js';
import type { Difference } from '../flavour.js';
import type { Arguments, Layer, Translations } from '../layer.js';
import { fields } from './fields.js';

const REDUCTIONS = { FULL: 'MEAN', VALID: 'VALID', BATCH_SIZE: 'BATCH_SIZE', NONE: 'SUM', UNIT: 'NONE' };

function statedReduction(param: Message): string {
  const modes = Object.keys(REDUCTIONS) as (keyof typeof REDUCTIONS)[];
  return REDUCTIONS[param.choice('normalization', modes) ?? 'VALID'];
}

const TWO_DIVISORS: Difference = {
  bvlc: "'normalization' overrules 'normalize'",
  dragon: "'normalize' overrules 'normalization'",
};

function classReduction(layer: Layer): string {
  const param = layer.param('loss');
  const [stated, normalize] = [statedReduction(param), param.bool('normalize')];
  if (normalize === undefined) return stated;
  const implied = normalize ? 'VALID' : 'BATCH_SIZE';
  const conflicts = param.has('normalization') && stated !== implied;
  return conflicts && layer.flavour(TWO_DIVISORS) === 'bvlc' ? stated : implied;
}

/** A regression has no labels to count, so VALID stands for the batch size. */
function regressionReduction(layer: Layer): string {
  const param = layer.param('loss');
  const [stated, normalize] = [statedReduction(param), param.bool('normalize')];
  if (normalize !== undefined) return normalize ? 'MEAN' : 'BATCH_SIZE';
  return stated === 'VALID' ? 'BATCH_SIZE' : stated;
}

const WEIGHTED_TOP: Difference = {
  bvlc: "the top is the loss before its 'loss_weight'",
  dragon: "the top is the loss times its 'loss_weight'",
};

/** Old nets give the top no name. */
function emitLoss(layer: Layer, type: string, inputs: string[], args: Arguments): void {
  if (layer.tops.length === 0) layer.tops.push(layer.name);
  const [weight = 1] = layer.proto.floats('loss_weight');
  const isWeighted = weight !== 1 && layer.flavour(WEIGHTED_TOP) === 'dragon';
  layer.lossWeight = isWeighted ? Number(weight > 0) : weight;
  if (isWeighted) layer.emit('Pow', [layer.step(type, inputs, args)], { scale: weight });
  else layer.emit(type, inputs, args);
}

function classArguments(layer: Layer): Arguments {
  return { axis: layer.param('softmax').int('axis') ?? 1, reduction: classReduction(layer) };
}

function ignoredLabels(layer: Layer): Arguments {
  return { ignore_labels: layer.param('loss').ints('ignore_label') };
}

/** SegNet's, which count only with their switch. */
function classWeights(layer: Layer): number[] | undefined {
  const param = layer.param('loss');
  const weights = param.floats('class_weighting');
  return param.bool('weight_by_label_freqs') ? weights : undefined;
}

/** A second top gets the probabilities. */
function softmaxLoss(layer: Layer): void {
  const args: Arguments = { ...classArguments(layer), ...ignoredLabels(layer) };
  const probabilities = layer.outputs(0, 2).splice(1);
  const weights = classWeights(layer);
  if (weights) emitLoss(layer, 'WeightedSoftmaxLoss', layer.inputs(2), { ...args, class_weighting: weights });
  else emitLoss(layer, 'SparseSoftmaxCrossEntropy', layer.inputs(2), args);
  for (const top of probabilities)
    layer.add('Softmax', layer.bottoms.slice(0, 1), [top], { axis: args.axis });
  layer.tops.push(...probabilities);
}

const SIGMOID_DIVISOR: Difference = {
  bvlc: 'the sum is divided by the batch size',
  dragon: 'the sum is divided by the number of labels that count',
};

function sigmoidLoss(layer: Layer): void {
  const param = layer.param('loss');
  const isStated = param.has('normalization') || param.has('normalize');
  const reduction =
    isStated || layer.flavour(SIGMOID_DIVISOR) === 'dragon' ? classReduction(layer) : 'BATCH_SIZE';
  emitLoss(layer, 'SigmoidCrossEntropyLoss', layer.inputs(2), {
    reduction,
    ignore_label: param.int('ignore_label'),
  });
}

function sigmoidFocalLoss(layer: Layer): void {
  if ((layer.param('loss').int('ignore_label') ?? -1) !== -1)
    throw new InputError('its ignore_label must be -1.');
  emitLoss(layer, 'SigmoidFocalLoss', layer.inputs(2), focalArguments(layer));
}

const LEAST_PROBABILITY = 1e-20;

function multinomialLoss(layer: Layer): void {
  const [probabilities, labels] = layer.inputs(2);
  const rows = layer.step('Flatten', [probabilities], { axis: 1 });
  const logs = layer.step('Log', [layer.step('Clip', [rows], { low: LEAST_PROBABILITY })]);
  emitLoss(layer, 'NLLLoss', [logs, labels], { reduction: 'BATCH_SIZE' });
}

function focalArguments(layer: Layer): Arguments {
  const param = layer.param('focal_loss');
  return {
    ...classArguments(layer),
    alpha: param.float('alpha') ?? 0.25,
    gamma: param.float('gamma') ?? 2,
    neg_id: param.int('neg_id') ?? 0,
  };
}

function squaredError(layer: Layer): void {
  emitLoss(layer, 'L2Loss', layer.inputs(1, 3), { reduction: regressionReduction(layer) });
}

function smoothL1(layer: Layer): void {
  const sigma = layer.param('smooth_l1_loss').float('sigma') ?? 1;
  const args = { beta: Math.fround(1 / sigma ** 2), reduction: regressionReduction(layer) };
  emitLoss(layer, 'SmoothL1Loss', layer.inputs(2, 4), args);
}

const TIES: Difference = { bvlc: 'a tie counts against the label', dragon: 'a tie goes to the first class' };

function accuracy(layer: Layer): void {
  const param = layer.param('accuracy');
  const args = {
    top_k: param.int('top_k') ?? 1,
    axis: param.int('axis') ?? 1,
    ignore_labels: param.ints('ignore_label'),
  };
  if (layer.outputs(1, 2).length === 2) layer.add('ClassAccuracy', layer.inputs(2), layer.tops, args);
  else layer.emit(layer.flavour(TIES) === 'bvlc' ? 'StrictAccuracy' : 'Accuracy', layer.inputs(2), args);
}

export const lossLayers: Translations = {
  SoftmaxWithLoss: softmaxLoss,
  SoftmaxWithFocalLoss: (layer) => {
    emitLoss(layer, 'SoftmaxFocalLoss', layer.inputs(2), {
      ...focalArguments(layer),
      ...ignoredLabels(layer),
    });
  },
  SigmoidCrossEntropyLoss: sigmoidLoss,
  SigmoidWithFocalLoss: sigmoidFocalLoss,
  MultinomialLogisticLoss: multinomialLoss,
  ContrastiveLoss: (layer) => {
    const args = fields(layer.param('contrastive_loss'), { margin: 'float', legacy_version: 'bool' });
    emitLoss(layer, 'ContrastiveLoss', layer.inputs(3), args);
  },
  HingeLoss: (layer) => {
    const norm = layer.param('hinge_loss').choice('norm', ['', 'L1', 'L2']);
    emitLoss(layer, 'HingeLoss', layer.inputs(2), { norm });
  },
  L2Loss: squaredError,
  EuclideanLoss: squaredError,
  SmoothL1Loss: smoothL1,
  Accuracy: accuracy,
};
