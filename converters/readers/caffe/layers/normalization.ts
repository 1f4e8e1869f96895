import { elementCount } from '../../../../graph/tensor/tensor.js';
import { blobName } from '../../weights/caffemodel.js';
import type { Difference } from '../flavour.js';
import type { Layer, Translations } from '../layer.js';
import { direct } from './fields.js';

export const EPSILON = 1e-5;

export function learnedAffine(layer: Layer): string[] {
  const param = layer.param('scale');
  param.ignore('bias_term');
  return [layer.blob(param, 'filler', 1), layer.blob(param, 'bias_filler')];
}

/** Dragon saves a scale and a bias for layers that learn neither; other files lack them. */
export function frozenAffine(layer: Layer, biasIndex: number): string[] {
  const isSaved = layer.net.parameters.weights.has(blobName(layer.name, biasIndex));
  return isSaved ? [layer.frozenBlob(1), layer.frozenBlob(0)] : ['', ''];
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
  const stored = layer.net.parameters.weights.get(inputs[1]);
  const isScalar = stored ? elementCount(stored.dims) === 1 : layer.net.choice.flavour === 'bvlc';
  layer.emit(num_axes === 0 && isScalar ? 'Scale' : 'Affine', inputs, { axis, num_axes });
}

/** A second bottom is the factor, and the bias is then the only blob. */
function scale(layer: Layer): void {
  const param = layer.param('scale');
  const [x, given] = layer.inputs(1, 2);
  const inputs = [x, given ?? layer.blob(param, 'filler', 1)];
  if (param.bool('bias_term')) inputs.push(layer.blob(param, 'bias_filler'));
  param.ignore('filler', 'bias_filler');
  const [axis, num_axes] = [param.int('axis') ?? 1, param.int('num_axes') ?? 1];
  if (given) layer.emit('Scale', inputs, { axis });
  else emitAffine(layer, inputs, axis, num_axes);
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

const LRN_K: Difference = { bvlc: 'k is 1', dragon: 'k is 2' };

function lrn(layer: Layer): void {
  const param = layer.param('lrn');
  const mode = param.choice('norm_region', ['ACROSS_CHANNELS', 'WITHIN_CHANNEL']) ?? 'ACROSS_CHANNELS';
  const usualK = (): number => (mode === 'ACROSS_CHANNELS' && layer.flavour(LRN_K) === 'dragon' ? 2 : 1);
  layer.emit('LRN', layer.inputs(1), {
    local_size: param.int('local_size') ?? 5,
    alpha: param.float('alpha') ?? 1,
    beta: param.float('beta') ?? 0.75,
    k: param.float('k') ?? usualK(),
    mode,
    data_format: 'NCHW',
  });
}

export const normalizationLayers: Translations = {
  GroupNorm: (layer) => groupNorm(layer, frozenAffine(layer, 1)),
  GN: (layer) => groupNorm(layer, learnedAffine(layer)),
  Scale: scale,
  Normalize: normalize,
  LRN: lrn,
  MVN: direct('MVN', 'mvn', { normalize_variance: 'bool', across_channels: 'bool', eps: 'float' }),
};
