import type { Layer, Translations } from '../layer.js';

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

function exp(layer: Layer): void {
  const param = layer.param('exp');
  const base = param.float('base') ?? -1;
  const factor = base === -1 ? 1 : Math.log(base);
  const [scale, shift] = [factor * (param.float('scale') ?? 1), factor * (param.float('shift') ?? 0)];
  layer.emit('Exp', [layer.step('Pow', layer.inputs(1), { power: 1, scale, shift })]);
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
  PReLU: prelu,
  Dropout: dropout,
  Power: power,
  Exp: exp,
  Eltwise: eltwise,
};
