import { InputError } from '../../../../graph/errors.js';
import type { Message } from '../../protobuf/message.js';
import type { Layer, Translations } from '../layer.js';
import { direct, fields } from './fields.js';

function unary(type: string): (layer: Layer) => void {
  return (layer) => layer.emit(type, layer.inputs(1));
}

function prelu(layer: Layer): void {
  const param = layer.param('prelu');
  layer.emit('PRelu', [...layer.inputs(1), layer.blob(param, 'filler', 0.25)], {
    channel_shared: param.bool('channel_shared') ?? false,
    data_format: 'NCHW',
  });
}

function dropout(layer: Layer): void {
  const param = layer.param('dropout');
  layer.emit('Dropout', layer.inputs(1), {
    prob: param.float('dropout_ratio') ?? 0.5,
    scale: param.bool('scale_train') ?? true,
    // Bayesian SegNet's.
    phase: param.bool('sample_weights_test') ? 'TRAIN' : undefined,
  });
}

function power(layer: Layer): void {
  const param = layer.param('power');
  layer.emit('Pow', layer.inputs(1), {
    power: param.float('power') ?? 1,
    scale: param.float('scale') ?? 1,
    shift: param.float('shift') ?? 0,
  });
}

/** The logarithm of `base`, of which -1 stands for e. */
function logOfBase(param: Message): number {
  const base = param.float('base') ?? -1;
  if (base !== -1 && !(base > 0)) throw new InputError('its base must be above 0, or -1 for e.');
  return base === -1 ? 1 : Math.log(base);
}

function exp(layer: Layer): void {
  const param = layer.param('exp');
  const factor = logOfBase(param);
  const [scale, shift] = [factor * (param.float('scale') ?? 1), factor * (param.float('shift') ?? 0)];
  layer.emit('Exp', [layer.step('Pow', layer.inputs(1), { power: 1, scale, shift })]);
}

function log(layer: Layer): void {
  const param = layer.param('log');
  const divisor = logOfBase(param);
  if (divisor === 0) throw new InputError('its base must not be 1.');
  const inner = layer.step('Pow', layer.inputs(1), fields(param, { scale: 'float', shift: 'float' }));
  layer.emit('Pow', [layer.step('Log', [inner])], { scale: 1 / divisor });
}

function swish(layer: Layer): void {
  const [x] = layer.inputs(1);
  const scaled = layer.step('Pow', [x], { scale: layer.param('swish').float('beta') });
  layer.emit('Eltwise', [x, layer.step('Sigmoid', [scaled])], { operation: 'PROD' });
}

function clip(layer: Layer): void {
  const param = layer.param('clip');
  const [low, high] = [param.float('min'), param.float('max')];
  if (low === undefined || high === undefined) throw new InputError('it needs min and max in clip_param.');
  layer.emit('Clip', layer.inputs(1), { low, high });
}

/** `a x + y`, with one `a` for each sample and channel. */
function axpy(layer: Layer): void {
  const [a, x, y] = layer.inputs(3);
  layer.emit('Eltwise', [layer.step('Scale', [x, a], { axis: 0 }), y]);
}

function bias(layer: Layer): void {
  const param = layer.param('bias');
  const [x, given] = layer.inputs(1, 2);
  const [axis, num_axes] = [param.int('axis') ?? 1, param.int('num_axes') ?? 1];
  param.ignore('filler');
  if (given) layer.emit('Bias', [x, given], { axis });
  else layer.emit('Bias', [x, layer.blob(param, 'filler')], { axis, num_axes });
}

function eltwise(layer: Layer): void {
  const param = layer.param('eltwise');
  param.ignore('stable_prod_grad');
  layer.emit('Eltwise', layer.inputs(2, Infinity), {
    operation: param.choice('operation', ['PROD', 'SUM', 'MAX']) ?? 'SUM',
    coef: param.floats('coeff'),
  });
}

export const elementwiseLayers: Translations = {
  AbsVal: unary('Abs'),
  BNLL: unary('BNLL'),
  SELU: unary('SElu'),
  Sigmoid: unary('Sigmoid'),
  TanH: unary('Tanh'),
  StopGradient: unary('StopGradient'),
  ReLU: (layer) =>
    layer.emit('Relu', layer.inputs(1), { slope: layer.param('relu').float('negative_slope') }),
  ELU: (layer) => layer.emit('Elu', layer.inputs(1), { alpha: layer.param('elu').float('alpha') ?? 1 }),
  Softmax: (layer) =>
    layer.emit('Softmax', layer.inputs(1), { axis: layer.param('softmax').int('axis') ?? 1 }),
  Cast: (layer) =>
    layer.emit('Cast', layer.inputs(1), { dtype: layer.param('cast').string('dtype')?.toLowerCase() }),
  Add: (layer) => layer.emit('Add', layer.inputs(2)),
  ReLU6: (layer) => layer.emit('Clip', layer.inputs(1), { low: 0, high: 6 }),
  Threshold: direct('Threshold', 'threshold', { threshold: 'float' }),
  PReLU: prelu,
  Dropout: dropout,
  Power: power,
  Exp: exp,
  Log: log,
  Swish: swish,
  Clip: clip,
  Eltwise: eltwise,
  Axpy: axpy,
  Bias: bias,
};
