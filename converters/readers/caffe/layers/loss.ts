import { InputError } from '../../../../graph/errors.js';
import type { Message } from '../../protobuf/message.js';
import type { Arguments, Layer, Translations } from '../layer.js';

const REDUCTIONS = { FULL: 'MEAN', VALID: 'VALID', BATCH_SIZE: 'BATCH_SIZE', NONE: 'SUM', UNIT: 'NONE' };

function statedReduction(param: Message): string {
  const modes = Object.keys(REDUCTIONS) as (keyof typeof REDUCTIONS)[];
  return REDUCTIONS[param.choice('normalization', modes) ?? 'VALID'];
}

function classReduction(layer: Layer): string {
  const param = layer.param('loss');
  const [stated, normalize] = [statedReduction(param), param.bool('normalize')];
  if (normalize === undefined) return stated;
  return normalize ? 'VALID' : 'BATCH_SIZE';
}

/** A regression has no labels to count, so VALID stands for the batch size. */
function regressionReduction(layer: Layer): string {
  const param = layer.param('loss');
  const [stated, normalize] = [statedReduction(param), param.bool('normalize')];
  if (normalize !== undefined) return normalize ? 'MEAN' : 'BATCH_SIZE';
  return stated === 'VALID' ? 'BATCH_SIZE' : stated;
}

/** As in Dragon, and not in BVLC Caffe, the top is the loss times its weight. Old nets give it no name. */
function emitLoss(layer: Layer, type: string, inputs: string[], args: Arguments): void {
  if (layer.tops.length === 0) layer.tops.push(layer.name);
  const [weight = 1] = layer.proto.floats('loss_weight');
  layer.lossWeight = weight;
  if (weight === 1) layer.emit(type, inputs, args);
  else layer.emit('Pow', [layer.step(type, inputs, args)], { power: 1, scale: weight });
}

function classArguments(layer: Layer): Arguments {
  return { axis: layer.param('softmax').int('axis') ?? 1, reduction: classReduction(layer) };
}

function ignoredLabels(layer: Layer): Arguments {
  return { ignore_labels: layer.param('loss').ints('ignore_label') };
}

/** The sigmoid losses skip the label -1 by themselves, and can skip no other. */
function checkSigmoidIgnores(layer: Layer): void {
  if ((layer.param('loss').int('ignore_label') ?? -1) !== -1)
    throw new InputError('its ignore_label must be -1.');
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

function accuracy(layer: Layer): void {
  const param = layer.param('accuracy');
  layer.emit('Accuracy', layer.inputs(2), {
    top_k: param.int('top_k') ?? 1,
    axis: param.int('axis') ?? 1,
    ignore_labels: param.ints('ignore_label'),
  });
}

export const lossLayers: Translations = {
  SoftmaxWithLoss: (layer) => {
    const args = { ...classArguments(layer), ...ignoredLabels(layer) };
    emitLoss(layer, 'SparseSoftmaxCrossEntropy', layer.inputs(2), args);
  },
  SoftmaxWithFocalLoss: (layer) => {
    emitLoss(layer, 'SoftmaxFocalLoss', layer.inputs(2), {
      ...focalArguments(layer),
      ...ignoredLabels(layer),
    });
  },
  SigmoidCrossEntropyLoss: (layer) => {
    checkSigmoidIgnores(layer);
    emitLoss(layer, 'SigmoidCrossEntropy', layer.inputs(2), { reduction: classReduction(layer) });
  },
  SigmoidWithFocalLoss: (layer) => {
    checkSigmoidIgnores(layer);
    emitLoss(layer, 'SigmoidFocalLoss', layer.inputs(2), focalArguments(layer));
  },
  L2Loss: squaredError,
  EuclideanLoss: squaredError,
  SmoothL1Loss: smoothL1,
  Accuracy: accuracy,
};
