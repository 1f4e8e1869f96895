import { InputError } from '../../../../graph/errors.js';
import type { Message } from '../../protobuf/message.js';
import type { Arguments, Layer, Translations } from '../layer.js';

const data_format = 'NCHW';

/** Height and width, from `${stem}_h` and `${stem}_w` or from one or two values of `field`. */
function pair(param: Message, field: string, stem: string, fallback?: number): number[] {
  const both = param.ints(field);
  const height = param.int(`${stem}_h`) ?? both[0] ?? fallback;
  const width = param.int(`${stem}_w`) ?? both.at(-1) ?? fallback;
  if (both.length > 2)
    throw new InputError(`it has ${both.length} values of ${field}, and only 2D is supported.`);
  if (height === undefined || width === undefined) {
    throw new InputError(`it needs ${field}, or ${stem}_h and ${stem}_w.`);
  }
  return [height, width];
}

function window(param: Message, defaultKernel?: number): Arguments {
  const pads = pair(param, 'pad', 'pad', 0);
  return {
    kernel_shape: pair(param, 'kernel_size', 'kernel', defaultKernel),
    strides: pair(param, 'stride', 'stride', 1),
    pads: [...pads, ...pads],
    padding: 'VALID',
    data_format,
  };
}

/** The bottom, the weight and the bias, if there is one. */
function withWeightAndBias(layer: Layer, param: Message): string[] {
  const inputs = [...layer.inputs(1), layer.blob(param, 'weight_filler')];
  if (param.bool('bias_term') ?? true) inputs.push(layer.blob(param, 'bias_filler'));
  param.ignore('bias_filler');
  return inputs;
}

function outputCount(param: Message): number {
  const count = param.int('num_output') ?? 0;
  if (count < 1) throw new InputError('it needs a num_output of 1 or more.');
  return count;
}

function convolution(type: string): (layer: Layer) => void {
  return (layer) => {
    const param = layer.param('convolution');
    param.ignore('force_nd_im2col');
    if ((param.int('axis') ?? 1) !== 1) throw new InputError('its channels must be on axis 1.');
    const group = param.int('group') ?? 1;
    layer.emit(type, withWeightAndBias(layer, param), {
      ...window(param),
      num_output: outputCount(param),
      dilations: pair(param, 'dilation', 'dilation', 1),
      group: type === 'DepthwiseConv2d' ? undefined : group,
    });
  };
}

function innerProduct(layer: Layer): void {
  const param = layer.param('inner_product');
  layer.emit('FullyConnected', withWeightAndBias(layer, param), {
    num_output: outputCount(param),
    axis: param.int('axis') ?? 1,
    transW: !param.bool('transpose'),
  });
}

function pooling(layer: Layer): void {
  const param = layer.param('pooling');
  const isGlobal = param.bool('global_pooling') ?? false;
  layer.emit('Pool2d', layer.inputs(1), {
    ...window(param, isGlobal ? 1 : undefined),
    mode: param.choice('pool', ['MAX', 'AVE']) === 'AVE' ? 'AVG' : 'MAX',
    ceil_mode: param.bool('ceil_mode') ?? param.choice('round_mode', ['CEIL', 'FLOOR']) !== 'FLOOR',
    global_pooling: isGlobal,
  });
}

function regions(type: string): (layer: Layer) => void {
  return (layer) => {
    const param = layer.param('roi_pooling');
    const [pool_h, pool_w] = [param.int('pooled_h'), param.int('pooled_w')];
    if (!pool_h || !pool_w) throw new InputError('it needs pooled_h and pooled_w in roi_pooling_param.');
    layer.emit(type, layer.inputs(2), { pool_h, pool_w, spatial_scale: param.float('spatial_scale') ?? 1 });
  };
}

/** To a stated size, else to that of a second bottom, else by factors. */
function resize(type: string): (layer: Layer) => void {
  return (layer) => {
    const param = layer.param('resize');
    const [x, like] = layer.inputs(1, 2);
    const dsize = param.message('shape').ints('dim');
    const factors = { fy: param.float('fy'), fx: param.float('fx') };
    const size = dsize.length > 0 ? { dsize } : like ? { shape_like: like } : factors;
    layer.emit(type, [x], { ...size, data_format });
  };
}

function dropBlock(layer: Layer): void {
  const param = layer.param('drop_block');
  layer.emit('DropBlock2d', layer.inputs(1), {
    block_size: param.int('block_size') ?? 7,
    keep_prob: param.float('keep_prob') ?? 0.9,
    alpha: param.float('alpha') ?? 1,
    decrement: param.float('decrement') ?? 0,
    data_format,
  });
}

export const visionLayers: Translations = {
  Convolution: convolution('Conv2d'),
  DepthwiseConvolution: convolution('DepthwiseConv2d'),
  Deconvolution: convolution('ConvTranspose2d'),
  InnerProduct: innerProduct,
  Pooling: pooling,
  ROIPooling: regions('ROIPool'),
  ROIAlign: regions('ROIAlign'),
  NNResize: resize('NNResize'),
  BilinearResize: resize('BilinearResize'),
  DropBlock: dropBlock,
};
