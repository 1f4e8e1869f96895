import { InputError } from '../../../../graph/errors.js';
import type { Message } from '../../protobuf/message.js';
import type { Difference } from '../flavour.js';
import type { Arguments, Layer, Translations } from '../layer.js';
import { fields, outputCount, sides, weightAndBias } from './fields.js';

const data_format = 'NCHW';

/** One size for each axis or one for all: from `field`, from `${stem}_h` and `${stem}_w`, or from video-caffe's block. */
function perAxis(param: Message, field: string, stem: string, fallback?: number): number[] {
  const listed = [...param.ints(field), ...param.message(`${stem}_shape`).ints('dim')];
  if (listed.length > 3)
    throw new InputError(`it has ${listed.length} values of ${field}, and a window has at most 3 axes.`);
  const [height, width] = [param.int(`${stem}_h`), param.int(`${stem}_w`)];
  const sizes = (height ?? width) === undefined ? listed : [height ?? listed[0], width ?? listed.at(-1)];
  return (sizes.length > 0 ? sizes : [fallback]).map((size = fallback) => {
    if (size === undefined) throw new InputError(`it needs ${field}, or ${stem}_h and ${stem}_w.`);
    return size;
  });
}

function window(
  param: Message,
  defaultKernel?: number,
): Record<'kernel_shape' | 'strides' | 'pads', number[]> {
  return {
    kernel_shape: perAxis(param, 'kernel_size', 'kernel', defaultKernel),
    strides: perAxis(param, 'stride', 'stride', 1),
    pads: perAxis(param, 'pad', 'pad', 0),
  };
}

function convolutionWindow(param: Message): Arguments {
  param.ignore('force_nd_im2col');
  if ((param.int('axis') ?? 1) !== 1) throw new InputError('its channels must be on axis 1.');
  return { ...window(param), dilations: perAxis(param, 'dilation', 'dilation', 1) };
}

/** One set of weights serves every bottom. */
function convolution(type: string): (layer: Layer) => void {
  return (layer) => {
    const param = layer.param('convolution');
    const group = param.int('group');
    const isDepthwise = type === 'DepthwiseConv2d';
    const args = {
      ...convolutionWindow(param),
      num_output: isDepthwise ? param.int('num_output') : outputCount(param),
      group: isDepthwise ? undefined : group,
    };
    const blobs = weightAndBias(layer, param);
    const bottoms = layer.inputs(1, Infinity);
    layer.outputs(bottoms.length).forEach((top, i) => layer.add(type, [bottoms[i], ...blobs], [top], args));
  };
}

function innerProduct(layer: Layer): void {
  const param = layer.param('inner_product');
  layer.emit('FullyConnected', [...layer.inputs(1), ...weightAndBias(layer, param)], {
    num_output: outputCount(param),
    axis: param.int('axis') ?? 1,
    transW: !param.bool('transpose'),
  });
}

const OVERRUN: Difference = {
  bvlc: 'a last window that lies beyond the image is kept',
  dragon: 'a last window that lies beyond the image is dropped',
};

/** The second top of a MAX pooling says where each maximum was. */
function pooling(rounding: 'CEIL' | 'FLOOR'): (layer: Layer) => void {
  return (layer) => {
    const param = layer.param('pooling');
    const isGlobal = param.bool('global_pooling') ?? false;
    const sizes = window(param, isGlobal ? 1 : undefined);
    const mode = param.choice('pool', ['MAX', 'AVE']) === 'AVE' ? 'AVG' : 'MAX';
    const roundsUp =
      param.bool('ceil_mode') ?? (param.choice('round_mode', ['CEIL', 'FLOOR']) ?? rounding) === 'CEIL';
    const skipsPixels = [0, -1].some((axis) => sizes.strides.at(axis)! > sizes.kernel_shape.at(axis)!);
    const mayOverrun = roundsUp && !isGlobal && skipsPixels && !sizes.pads.some(Boolean);
    layer.add('Pooling', layer.inputs(1), layer.outputs(1, mode === 'MAX' ? 2 : 1), {
      ...sizes,
      mode,
      ceil_mode: roundsUp,
      global_pooling: isGlobal,
      overruns: mayOverrun && layer.flavour(OVERRUN) === 'bvlc',
    });
  };
}

/** With one bottom it repeats each pixel. With a pooling's mask as the second, it puts the maxima back. */
function upsample(layer: Layer): void {
  const param = layer.param('upsample');
  const [stated, both] = [sides(param, 'scale', 'int'), param.float('scale') ?? 2];
  const scale = stated.length > 0 ? stated : [both, both];
  if (layer.inputs(1, 2).length === 1)
    return layer.emit('NNResize', layer.bottoms, { fy: scale[0], fx: scale[1] });
  const pad_out = ['pad_out_h', 'pad_out_w'].map((field) => Number(param.bool(field) ?? false));
  layer.emit('Unpool', layer.bottoms, { scale, pad_out, size: sides(param, 'upsample', 'int') });
}

/** To the size of a second bottom, else by factors, else to a stated size. */
function interp(layer: Layer): void {
  const param = layer.param('interp');
  const factors = fields(param, { shrink_factor: 'int', zoom_factor: 'int' });
  const size = fields(param, { height: 'int', width: 'int' });
  const hasFactor = param.has('shrink_factor') || param.has('zoom_factor');
  const isImplied = layer.inputs(1, 2).length === 2 || hasFactor;
  if (!isImplied && !(param.has('height') && param.has('width')))
    throw new InputError('it needs height and width, a zoom_factor or a shrink_factor.');
  const crop = fields(param, { pad_beg: 'int', pad_end: 'int' });
  layer.emit('Interp', layer.bottoms, { ...(isImplied ? factors : size), ...crop });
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
  Convolution: convolution('Convolution'),
  NdConvolution: convolution('Convolution'),
  DepthwiseConvolution: convolution('DepthwiseConv2d'),
  ConvolutionDepthwise: convolution('DepthwiseConv2d'),
  Deconvolution: convolution('Deconvolution'),
  InnerProduct: innerProduct,
  Pooling: pooling('CEIL'),
  NdPooling: pooling('FLOOR'),
  Upsample: upsample,
  Interp: interp,
  NNResize: resize('NNResize'),
  BilinearResize: resize('BilinearResize'),
  DropBlock: dropBlock,
};
