import { InputError } from '../../../../graph/errors.js';
import { elementCount, tensorOf, toNumbers } from '../../../../graph/tensor/tensor.js';
import { blobName } from '../../weights/caffemodel.js';
import type { Layer, Translations } from '../layer.js';

const EPSILON = 1e-5;

function learnedAffine(layer: Layer): string[] {
  const param = layer.param('scale');
  param.ignore('bias_term');
  return [layer.blob(param, 'filler', 1), layer.blob(param, 'bias_filler')];
}

/** Dragon saves a scale and a bias for layers that learn neither; other files lack them. */
function frozenAffine(layer: Layer, biasIndex: number): string[] {
  const isSaved = layer.net.parameters.weights.has(blobName(layer.name, biasIndex));
  return isSaved ? [layer.frozenBlob(1), layer.frozenBlob(0)] : ['', ''];
}

/** BVLC Caffe stores sums in place of the mean and the variance, and their divisor as a third blob. */
function divideBvlcSums(layer: Layer): void {
  const { weights } = layer.net.parameters;
  const [mean, variance, third, fourth] = [0, 1, 2, 3].map((index) => blobName(layer.name, index));
  if (!weights.has(third) || weights.has(fourth)) return;
  const [divisor, ...others] = toNumbers(weights.get(third)!);
  if (others.length > 0)
    throw new InputError("its weights are neither Dragon's four blobs nor BVLC's three.");
  for (const name of [mean, variance]) {
    const sums = weights.get(name);
    if (!sums) continue;
    const values = toNumbers(sums).map((sum) => (divisor ? sum / divisor : 0));
    weights.set(name, tensorOf('float32', sums.dims, values));
  }
  weights.delete(third);
}

function batchNorm(layer: Layer, affine: (layer: Layer) => string[]): void {
  const param = layer.param('batch_norm');
  layer.emit('BatchNorm', [...layer.inputs(1), layer.frozenBlob(0), layer.frozenBlob(0), ...affine(layer)], {
    axis: 1,
    momentum: param.float('moving_average_fraction') ?? 0.9,
    eps: param.float('eps') ?? EPSILON,
    use_stats: param.bool('use_global_stats') ?? -1,
  });
}

function groupNorm(layer: Layer, affine: string[]): void {
  const param = layer.param('group_norm');
  layer.emit('GroupNorm', [...layer.inputs(1), ...affine], {
    axis: 1,
    group: param.int('group') ?? 32,
    eps: param.float('eps') ?? EPSILON,
  });
}

/** Over no axes, BVLC Caffe learns one number, and Dragon still one for each channel. */
function emitAffine(layer: Layer, inputs: string[], axis: number, num_axes: number): void {
  const [x, factor, bias] = inputs;
  const stored = layer.net.parameters.weights.get(factor);
  const isScalar = num_axes === 0 && stored && elementCount(stored.dims) === 1;
  if (!isScalar) layer.emit('Affine', inputs, { axis, num_axes });
  else if (bias) layer.emit('Add', [layer.step('Mul', [x, factor]), bias]);
  else layer.emit('Mul', inputs);
}

function scale(layer: Layer): void {
  const param = layer.param('scale');
  const inputs = [...layer.inputs(1), layer.blob(param, 'filler', 1)];
  if (param.bool('bias_term')) inputs.push(layer.blob(param, 'bias_filler'));
  param.ignore('bias_filler');
  emitAffine(layer, inputs, param.int('axis') ?? 1, param.int('num_axes') ?? 1);
}

/** SSD's Caffe calls the block `norm_param`. */
function normalize(layer: Layer): void {
  const isSsd = layer.proto.has('norm_param');
  const param = layer.param(isSsd ? 'norm' : 'normalize');
  const unit = layer.step('L2Norm', layer.inputs(1), {
    axis: 1,
    num_axes: (param.bool('across_spatial') ?? true) ? -1 : 1,
    eps: param.float('eps') ?? (isSsd ? 1e-10 : EPSILON),
  });
  const num_axes = (param.bool('channel_shared') ?? true) ? 0 : 1;
  emitAffine(layer, [unit, layer.blob(param, 'scale_filler', 1)], 1, num_axes);
}

function lrn(layer: Layer): void {
  const param = layer.param('lrn');
  const mode = param.choice('norm_region', ['ACROSS_CHANNELS', 'WITHIN_CHANNEL']) ?? 'ACROSS_CHANNELS';
  const stated = param.float('k');
  const isAmbiguous = mode === 'ACROSS_CHANNELS' && !layer.net.isOldFormat;
  if (isAmbiguous && stated === undefined) {
    layer.warn("it runs with k = 2, as in Dragon. For weights from BVLC Caffe, add 'k: 1' to its lrn_param.");
  }
  layer.emit('LRN', layer.inputs(1), {
    local_size: param.int('local_size') ?? 5,
    alpha: param.float('alpha') ?? 1,
    beta: param.float('beta') ?? 0.75,
    k: stated ?? (isAmbiguous ? 2 : 1),
    mode,
    data_format: 'NCHW',
  });
}

export const normalizationLayers: Translations = {
  BatchNorm: (layer) => {
    divideBvlcSums(layer);
    batchNorm(layer, () => frozenAffine(layer, 3));
  },
  BN: (layer) => batchNorm(layer, learnedAffine),
  GroupNorm: (layer) => groupNorm(layer, frozenAffine(layer, 1)),
  GN: (layer) => groupNorm(layer, learnedAffine(layer)),
  Scale: scale,
  Normalize: normalize,
  LRN: lrn,
};
