// Five forks have a layer named BatchNorm or BN, each with its own blobs.
import { InputError } from '../../../../graph/errors.js';
import { elementCount, tensorOf, toNumbers } from '../../../../graph/tensor/tensor.js';
import type { Message } from '../../protobuf/message.js';
import { blobName } from '../../weights/caffemodel.js';
import type { Difference } from '../flavour.js';
import type { Arguments, Layer, Translations } from '../layer.js';
import { EPSILON, frozenAffine, learnedAffine } from './normalization.js';

const MOMENTUM = { bvlc: 0.999, dragon: 0.9 };

const MOMENTUM_DIFFERENCE: Difference = {
  bvlc: `moving_average_fraction is ${MOMENTUM.bvlc}`,
  dragon: `moving_average_fraction is ${MOMENTUM.dragon}`,
};

function usesBatch(layer: Layer, isGlobal: boolean | undefined): boolean {
  return !(isGlobal ?? layer.net.phase === 'test');
}

/** The mean and the variance. A variance that is used as it is starts at 1, since 0 would blow the data up. */
function statistics(layer: Layer, isGlobal: boolean | undefined): string[] {
  return [layer.frozenBlob(0), layer.frozenBlob(usesBatch(layer, isGlobal) ? 0 : 1)];
}

function settingsOf(param: Message, momentum: () => number): Arguments {
  return {
    axis: 1,
    momentum: param.float('moving_average_fraction') ?? momentum(),
    eps: param.float('eps') ?? EPSILON,
    use_stats: param.bool('use_global_stats'),
  };
}

/** BVLC Caffe stores sums in place of the mean and the variance, and their divisor as a third blob. */
function divideBvlcSums(layer: Layer): void {
  const [mean, variance, count] = layer.stored();
  const [divisor] = toNumbers(count);
  [mean, variance].forEach((sums, index) => {
    const values = toNumbers(sums).map((sum) => (divisor ? sum / divisor : 0));
    layer.net.parameters.weights.set(blobName(layer.name, index), tensorOf('float32', sums.dims, values));
  });
}

/** Mean and variance, then BVLC's count; Dragon's scale and bias; or NVIDIA's count, scale and bias. */
function batchNorm(layer: Layer): void {
  const param = layer.param('batch_norm');
  const stored = layer.stored();
  const isGlobal = param.bool('use_global_stats');
  const trains = usesBatch(layer, isGlobal);
  const { flavour } = layer.net.choice;
  const args = settingsOf(param, () => MOMENTUM[trains ? layer.flavour(MOMENTUM_DIFFERENCE) : flavour]);
  const inputs = [...layer.inputs(1), ...statistics(layer, isGlobal)];
  const isNvidias =
    param.bool('scale_bias') || param.has('scale_filler') || param.has('bias_filler') || stored.length === 5;
  if (stored.length === 4 && !isNvidias)
    return layer.emit('BatchNorm', [...inputs, ...frozenAffine(layer, 3)], args);

  if (stored.length > 2 && elementCount(stored[2].dims) !== 1)
    throw new InputError("its weights are neither BVLC's three blobs, Dragon's four nor NVIDIA's five.");
  if (stored.length === 3) divideBvlcSums(layer);
  const count = layer.frozenBlob(0);
  layer.net.parameters.weights.delete(count);
  inputs.push(
    ...(isNvidias ? [layer.blob(param, 'scale_filler', 1), layer.blob(param, 'bias_filler')] : ['', '']),
  );
  const startsAfresh = trains && flavour === 'bvlc' && !layer.net.parameters.weights.has(inputs[1]);
  if (startsAfresh) layer.emit('CountingBatchNorm', [...inputs, count], args);
  else layer.emit('BatchNorm', inputs, args);
}

/** Mean, variance, scale and bias. */
function dragonBn(layer: Layer): void {
  const param = layer.param('batch_norm');
  const inputs = [
    ...layer.inputs(1),
    ...statistics(layer, param.bool('use_global_stats')),
    ...learnedAffine(layer),
  ];
  layer.emit(
    'BatchNorm',
    inputs,
    settingsOf(param, () => MOMENTUM.dragon),
  );
}

/** Scale, bias, mean and variance. A frozen layer learns none of them. */
function pspnetBn(layer: Layer, param: Message): void {
  const frozen = param.bool('frozen') || undefined;
  const affine = [layer.blob(param, 'slope_filler', 1, frozen), layer.blob(param, 'bias_filler', 0, frozen)];
  layer.emit('BatchNorm', [...layer.inputs(1), ...statistics(layer, frozen), ...affine], {
    axis: 1,
    momentum: param.float('momentum') ?? 0.9,
    eps: param.float('eps') ?? EPSILON,
    use_stats: frozen,
  });
}

/** Scale and shift. It keeps no statistics: a script folds them into those two for inference. */
function segnetBn(layer: Layer, param: Message): void {
  const [x] = layer.inputs(1);
  const affine = [layer.blob(param, 'scale_filler', 1), layer.blob(param, 'shift_filler')];
  if (param.choice('bn_mode', ['LEARN', 'INFERENCE']) === 'INFERENCE') layer.emit('Affine', [x, ...affine]);
  else layer.emit('BatchNorm', [x, '', '', ...affine], { axis: 1, eps: 1e-9, use_stats: false });
}

/** The blobs tell the forks apart where the fields do not: only Dragon's have one axis. */
function bn(layer: Layer): void {
  const [param, stored] = [layer.param('bn'), layer.stored()];
  const hasSegnetFields = ['bn_mode', 'scale_filler', 'shift_filler'].some((field) => param.has(field));
  const hasDragonFields = layer.proto.has('batch_norm_param') || layer.proto.has('scale_param');
  if (hasDragonFields) dragonBn(layer);
  else if (stored.length > 0 ? stored.length === 2 : hasSegnetFields) segnetBn(layer, param);
  else if (layer.proto.has('bn_param') || stored[0]?.dims.length === 4) pspnetBn(layer, param);
  else dragonBn(layer);
}

export const batchNormLayers: Translations = { BatchNorm: batchNorm, BN: bn };
