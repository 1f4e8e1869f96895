import { describe, expect, it } from 'vitest';
import { convert, type ConvertOptions } from '../../../converters/convert.js';
import { tensorOf, toNumbers } from '../../../graph/tensor/tensor.js';
import { differentiate } from '../../../training/autodiff/differentiate.js';
import type { Tensors } from '../../support/cases.js';
import { expectClose } from '../../support/compare.js';
import { runOnStock } from '../../support/run.js';
import { expectRefusal, read } from './support.js';

const floats = (dims: number[], ...values: number[]) => tensorOf('float32', dims, values);
const x = floats([1, 2, 2, 2], 1, -2, 3, 4, -1, 2, 0, 6);
const likeX = (...values: number[]) => floats([1, 2, 2, 2], ...values);
const mapped = (f: (value: number, index: number) => number) => likeX(...toNumbers(x).map(f));
const perChannel = (f: (value: number, channel: number) => number) => mapped((value, i) => f(value, i >> 2));

function layer(type: string, more = '', { name = 'l', bottoms = ['x'], top = 'y' } = {}) {
  return `layer { name: "${name}" type: "${type}" bottom: ${JSON.stringify(bottoms)} top: "${top}" ${more} }\n`;
}

function convertNet(layers: string, feeds: Tensors = { x }, options: ConvertOptions = {}) {
  const inputs = Object.entries(feeds).map(
    ([name, { dims }]) => `input: "${name}" input_shape { dim: [${dims}] }`,
  );
  return convert(`${inputs.join('\n')}\n${layers}`, options);
}

const run = (layers: string, feeds: Tensors = { x }, options?: ConvertOptions) =>
  runOnStock(convertNet(layers, feeds, options).model, feeds);

const blobs = (...tensors: ReturnType<typeof floats>[]) =>
  Object.fromEntries(tensors.map((tensor, i) => [`l/param:${i}`, tensor]));

describe('layers of one bottom', () => {
  const pair = (a: number, b: number) => floats([2], a, b);
  const stats = [pair(1, 2), pair(4, 16)];
  const standard = (value: number, c: number) => (value - [1, 2][c]) / [2, 4][c];
  const inGroups = (value: number, c: number) => (value - [1.5, 1.75][c]) / Math.sqrt([5.25, 7.1875][c]);
  const squares = [2, 8, 9, 52];

  it.each<[string, string, ReturnType<typeof floats>, ReturnType<typeof floats>[]?]>([
    ['ReLU', 'relu_param { negative_slope: 0.5 }', mapped((v) => (v < 0 ? v / 2 : v))],
    ['PReLU', '', perChannel((v, c) => (v < 0 ? v * [2, 3][c] : v)), [pair(2, 3)]],
    ['PReLU', 'prelu_param { channel_shared: true }', mapped((v) => (v < 0 ? 2 * v : v)), [floats([1], 2)]],
    ['ELU', 'elu_param { alpha: 2 }', mapped((v) => (v < 0 ? 2 * Math.expm1(v) : v))],
    ['SELU', '', mapped((v) => 1.0507 * (v < 0 ? 1.67326 * Math.expm1(v) : v))],
    ['Sigmoid', '', mapped((v) => 1 / (1 + Math.exp(-v)))],
    ['TanH', '', mapped((v) => Math.tanh(v))],
    ['AbsVal', '', mapped((v) => Math.abs(v))],
    ['Power', 'power_param { power: 2 scale: 3 shift: 1 }', mapped((v) => (3 * v + 1) ** 2)],
    ['Exp', 'exp_param { base: 2 shift: 1 }', mapped((v) => 2 ** (v + 1))],
    ['Dropout', '', x],
    ['Dropout', 'dropout_param { dropout_ratio: 0.25 scale_train: false }', mapped((v) => 0.75 * v)],
    ['DropBlock', 'drop_block_param { block_size: 1 }', x],
    ['StopGradient', '', x],
    ['Split', '', x],
    ['MPIBroadcast', 'mpi_param { root: 0 }', x],
    ['Cast', 'cast_param { dtype: "INT32" }', tensorOf('int32', x.dims, toNumbers(x))],
    [
      'Scale',
      'scale_param { bias_term: true }',
      perChannel((v, c) => v * [2, 3][c] + [1, 0][c]),
      [pair(2, 3), pair(1, 0)],
    ],
    ['BatchNorm', '', perChannel(standard), [...stats, pair(1, 1), pair(0, 0)]],
    [
      'BatchNorm',
      'param {} param {} param {}',
      perChannel(standard),
      [pair(10, 20), pair(40, 160), floats([1], 10)],
    ],
    ['BN', '', perChannel((v, c) => 2 * standard(v, c) + 1), [...stats, pair(2, 2), pair(1, 1)]],
    ['GroupNorm', 'group_norm_param { group: 2 }', perChannel(inGroups)],
    [
      'GN',
      'group_norm_param { group: 2 }',
      perChannel((v, c) => 2 * inGroups(v, c) + 1),
      [pair(2, 2), pair(1, 1)],
    ],
    ['Normalize', '', perChannel((v, c) => ([2, 3][c] * v) / Math.sqrt(71)), [pair(2, 3)]],
    ['Normalize', '', mapped((v) => (3 * v) / Math.sqrt(71)), [floats([1], 3)]],
    [
      'Normalize',
      'norm_param { across_spatial: false channel_shared: false }',
      mapped((v, i) => ([2, 3][i >> 2] * v) / Math.sqrt(squares[i % 4])),
      [pair(2, 3)],
    ],
    ['LRN', 'lrn_param { local_size: 3 alpha: 3 }', mapped((v, i) => v / (2 + squares[i % 4]) ** 0.75)],
    ['LRN', 'lrn_param { local_size: 3 alpha: 3 k: 1 }', mapped((v, i) => v / (1 + squares[i % 4]) ** 0.75)],
    ['Pooling', 'pooling_param { pool: AVE global_pooling: true }', floats([1, 2, 1, 1], 1.5, 1.75)],
    ['Pooling', 'pooling_param { kernel_h: 2 kernel_w: 1 }', floats([1, 2, 1, 2], 3, 4, 0, 6)],
    [
      'Convolution',
      'convolution_param { num_output: 1 kernel_size: 1 pad_w: 1 stride: [2, 1] engine: CAFFE }',
      floats([1, 1, 1, 4], 10, 9, 12, 10),
      [floats([1, 2, 1, 1], 1, 2), floats([1, 1, 1, 1], 10)],
    ],
    [
      'DepthwiseConvolution',
      'convolution_param { num_output: 2 kernel_size: 1 bias_term: false }',
      perChannel((v, c) => v * [2, 3][c]),
      [floats([2, 1, 1, 1], 2, 3)],
    ],
    [
      'Deconvolution',
      'convolution_param { num_output: 1 kernel_size: 1 stride: [1, 2] bias_term: false }',
      floats([1, 1, 2, 3], 0, 0, 0, 3, 0, 10),
      [floats([2, 1, 1, 1], 1, 1)],
    ],
    [
      'InnerProduct',
      'inner_product_param { num_output: 1 }',
      floats([1, 1], 72),
      [floats([1, 1, 1, 8], ...toNumbers(x)), floats([1], 1)],
    ],
    [
      'InnerProduct',
      'inner_product_param { num_output: 2 axis: 3 transpose: true bias_term: false }',
      likeX(1, -1, 3, 7, -1, 1, 0, 6),
      [floats([2, 2], 1, 1, 0, 1)],
    ],
    [
      'NNResize',
      'resize_param { shape { dim: 1 dim: 4 } }',
      floats([1, 2, 1, 4], 1, 1, -2, -2, -1, -1, 2, 2),
    ],
    [
      'BilinearResize',
      'resize_param { fy: 0.5 fx: 2 }',
      floats([1, 2, 1, 4], 1, -0.5, -2, -2, -1, 0.5, 2, 2),
    ],
    ['Reshape', 'reshape_param { shape { dim: -1 } axis: 2 }', { ...x, dims: [1, 2, 4] }],
    ['Flatten', 'flatten_param { end_axis: 2 }', { ...x, dims: [1, 4, 2] }],
    ['ExpandDims', 'expand_dims_param { axis: 1 }', { ...x, dims: [1, 1, 2, 2, 2] }],
    ['Permute', 'permute_param { order: [0, 2, 3, 1] }', likeX(1, -1, -2, 2, 3, 0, 4, 6)],
    [
      'Tile',
      'tile_param { multiples { dim: [2, 1, 1, 1] } }',
      floats([2, 2, 2, 2], ...toNumbers(x), ...toNumbers(x)),
    ],
    ['Tile', 'tile_param { axis: 1 tiles: 2 }', floats([1, 4, 2, 2], ...toNumbers(x), ...toNumbers(x))],
    ['ArgMax', 'argmax_param { axis: 1 }', tensorOf('int64', [1, 1, 2, 2], [0, 1, 0, 1])],
    ['ArgMax', 'argmax_param { axis: 1 out_max_val: true }', floats([1, 1, 2, 2], 1, 2, 3, 6)],
    ['Reduction', 'reduction_param { operation: MEAN }', floats([], 13 / 8)],
    ['Reduction', 'reduction_param { operation: ASUM axis: 2 coeff: 2 }', floats([1, 2], 20, 18)],
  ])('%s %s', async (type, more, expected, weights = []) => {
    expectClose((await run(layer(type, more), { x }, { weights: blobs(...weights) })).y, expected);
  });

  it('Slice', async () => {
    const { y, z } = await run(layer('Slice', 'top: "z" slice_param { axis: 3 slice_point: 1 }'));
    expect([toNumbers(y), toNumbers(z)]).toEqual([
      [1, 3, -1, 0],
      [-2, 4, 2, 6],
    ]);
  });

  it('MemoryData', async () => {
    const pixels = floats([1, 1, 1, 3], 10, 20, 30);
    const more = 'transform_param { mean_value: [1, 2, 3] scale: 2 }';
    expectClose((await run(layer('MemoryData', more), { x: pixels })).y, floats([1, 3, 1, 1], 18, 36, 54));
  });
});

describe('layers of two bottoms', () => {
  const twos = mapped(() => 2);
  const labels = floats([1, 2, 2], 0, 1, 1, -1);
  const softplus = (value: number) => Math.log1p(Math.exp(value));
  const entropies = [-2, -4, 3].map(softplus);
  const entropy = entropies[0] + entropies[1] + entropies[2];
  const sum = (f: (value: number) => number) => toNumbers(x).reduce((total, v) => total + f(v), 0);
  const ignore = 'loss_param { ignore_label: -1';
  const rois = floats([1, 5], 0, 0, 0, 1, 1);
  const oneCell = 'roi_pooling_param { pooled_h: 1 pooled_w: 1 }';

  it.each<[string, string, ReturnType<typeof floats>, ReturnType<typeof floats>]>([
    ['Add', '', twos, mapped((v) => v + 2)],
    ['Eltwise', 'eltwise_param { coeff: [1, -3] }', twos, mapped((v) => v - 6)],
    ['Eltwise', 'eltwise_param { operation: MAX }', twos, mapped((v) => Math.max(v, 2))],
    ['Eltwise', 'eltwise_param { operation: 0 }', twos, mapped((v) => v * 2)],
    ['Concat', '', twos, floats([1, 4, 2, 2], ...toNumbers(x), ...toNumbers(twos))],
    ['Crop', 'crop_param { offset: 1 }', floats([1, 1, 1, 1], 0), floats([1, 2, 1, 1], 4, 6)],
    ['ROIPooling', oneCell, rois, floats([1, 2, 1, 1], 4, 6)],
    ['ROIAlign', oneCell, rois, floats([1, 2, 1, 1], 1.5, 1.75)],
    ['Accuracy', 'accuracy_param { ignore_label: -1 }', labels, floats([], 2 / 3)],
    ['SoftmaxWithLoss', `${ignore} }`, labels, floats([], entropy / 3)],
    ['SoftmaxWithLoss', `${ignore} normalize: false }`, labels, floats([], entropy)],
    ['SoftmaxWithLoss', `${ignore} normalization: FULL }`, labels, floats([], entropy / 4)],
    ['SoftmaxWithLoss', `${ignore} normalization: UNIT }`, labels, floats([1, 2, 2], ...entropies, 0)],
    [
      'SoftmaxWithFocalLoss',
      `${ignore} } focal_loss_param { alpha: 0.5 gamma: 0 }`,
      labels,
      floats([], entropy / 4),
    ],
    ['SigmoidCrossEntropyLoss', '', mapped(() => 0), floats([], sum(softplus) / 8)],
    ['L2Loss', 'loss_param { normalize: true }', twos, floats([], sum((v) => (v - 2) ** 2) / 16)],
    ['EuclideanLoss', 'loss_weight: 3', twos, floats([], 1.5 * sum((v) => (v - 2) ** 2))],
    ['SmoothL1Loss', 'smooth_l1_loss_param { sigma: 0.25 }', twos, floats([], sum((v) => (v - 2) ** 2) / 32)],
  ])('%s %s', async (type, more, z, expected) => {
    expectClose((await run(layer(type, more, { bottoms: ['x', 'z'] }), { x, z })).y, expected);
  });
});

describe('which layers run', () => {
  const net = `input: "x" state { stage: "val" level: 2 }
    ${layer('ReLU', 'include { phase: TRAIN }', { top: 'train' })}
    ${layer('ReLU', 'exclude { phase: TRAIN }', { top: 'test' })}
    ${layer('ReLU', 'phase: TEST', { top: 'own' })}
    ${layer('ReLU', 'include { phase: TRAIN } include { stage: "val" min_level: 2 }', { top: 'either' })}
    ${layer('ReLU', 'include { not_stage: "val" } include { max_level: 1 }', { top: 'never' })}`;

  it('depends on the phase, stage and level', () => {
    expect(read(net).network).toMatchObject({ phase: 'test', outputs: ['test', 'own', 'either'] });
    expect(read(net, { phase: 'train' }).network.outputs).toEqual(['train', 'either']);
  });
});

describe('data and Python layers', () => {
  it('become inputs, and the report says so', async () => {
    const net = `
      layer { name: "source" type: "Data" top: "x" top: "label" data_param { source: "lmdb" batch_size: 64 } }
      ${layer('ReLU', '', { top: 'h' })}
      ${layer('Python', 'python_param { module: "m" layer: "L" }', { name: 'py', bottoms: ['h'], top: 'h' })}
      ${layer('AbsVal', '', { name: 'abs', bottoms: ['h'] })}`;
    const { model, report } = convert(net);
    expect(report.warnings).toEqual([
      expect.stringMatching(/'source'.*inputs: 'x', 'label'/),
      expect.stringMatching(/'py'.*inputs: 'py\/h'.*outputs: 'h'/),
    ]);
    const { h, y } = await runOnStock(model, { x, 'py/h': floats([1], -5) });
    expect([toNumbers(h), toNumbers(y)]).toEqual([[1, 0, 3, 4, 0, 2, 0, 6], [5]]);
  });

  it('leave the batch size open, and the image size unless a weight fixes it', () => {
    const dimsWith = (last: string) =>
      read(
        `layer { type: "Input" top: "x" input_param { shape { dim: [1, 3, 8, 8] } } } ${last}`,
      ).network.inputs.get('x')!.dims;
    expect(dimsWith(layer('ReLU'))).toEqual(['x_batch', 3, 'x_height', 'x_width']);
    expect(dimsWith(layer('InnerProduct', 'inner_product_param { num_output: 1 }'))).toEqual([
      'x_batch',
      3,
      8,
      8,
    ]);
  });
});

describe('training', () => {
  const scale = (name: string, bottom: string, more: string) =>
    layer('Scale', more, { name, bottoms: [bottom], top: name });

  it('follows lr_mult, decay_mult and loss_weight', () => {
    const { network } = read(`input: "x"
      ${scale('a', 'x', 'param { lr_mult: 0 } param { lr_mult: 2 decay_mult: 0 } scale_param { bias_term: true }')}
      ${layer('BN', 'loss_weight: 0.5', { name: 'bn', bottoms: ['a'], top: 'bn' })}
      ${layer('L2Loss', 'loss_weight: 0', { bottoms: ['bn'], top: 'watched' })}
      layer { name: "loss" type: "L2Loss" bottom: "bn" }`);
    expect(network.trainable).toEqual(['a/param:1', 'bn/param:2', 'bn/param:3']);
    expect(network.multipliers.get('a/param:1')).toEqual({ learningRate: 2, weightDecay: 0 });
    expect(Object.fromEntries(network.losses)).toEqual({ bn: 0.5, loss: 1 });
  });

  it.each([
    ['', [4 * 30 * 8, 4 * 41 * 27]],
    ['propagate_down: false', [2 * 30 * 8, 2 * 41 * 27]],
  ])('sums the gradients of a shared parameter %s', async (more, twice) => {
    const net = scale('a', 'x', 'param { name: "w" }') + scale('b', 'a', `param { name: "w" } ${more}`);
    const weights = { 'b/param:0': floats([2], 2, 3) };
    const { model } = convertNet(
      net + layer('L2Loss', '', { bottoms: ['b'] }),
      { x },
      { weights, phase: 'train' },
    );
    const results = await runOnStock(differentiate(model, { loss: 'y', wrt: ['a/param:0'] }), { x });
    expectClose(results['a/param:0_grad'], floats([2], twice[0] / 2, twice[1] / 2));
  });
});

describe('fillers', () => {
  const net = (filler: string) =>
    layer(
      'Convolution',
      `convolution_param { num_output: 500 kernel_size: 4 pad: 1 weight_filler { ${filler} } }`,
    );
  const filled = (filler: string, fillSeed = 0, dims = [500, 2, 4, 4]) =>
    toNumbers(read(`input: "x" ${net(filler)}`, { fillSeed }).network.fillers!.get('l/param:0')!(dims));

  it.each([
    ['type: "constant" value: 3', 3, 0],
    ['type: "uniform" min: 1 max: 3', 2, 1 / 3],
    ['type: "gaussian" mean: 1 std: 0.5', 1, 0.25],
    ['type: "xavier"', 0, 1 / 32],
    ['type: "msra"', 0, 2 / 32],
    ['type: "msra" variance_norm: FAN_OUT', 0, 2 / 8000],
  ])('%s has its mean and variance', (filler, mean, variance) => {
    const values = filled(filler);
    const average = (f: (value: number) => number) =>
      values.reduce((sum, v) => sum + f(v), 0) / values.length;
    expect(Math.abs(average((v) => v) - mean)).toBeLessThanOrEqual(0.03 * Math.sqrt(variance));
    expect(Math.abs(average((v) => (v - mean) ** 2) - variance)).toBeLessThanOrEqual(0.05 * variance);
  });

  it('make the bilinear kernel', () => {
    expect(filled('type: "bilinear"', 0, [1, 1, 4, 4]).slice(0, 8)).toEqual(
      [1, 3, 3, 1, 3, 9, 9, 3].map((v) => v / 16),
    );
    expect(filled('type: "bilinear"', 0, [1, 1, 1, 3])).toEqual([0.5, 1, 0.5]);
  });

  it('follow the seed', () => {
    expect(filled('type: "xavier"', 1)).toEqual(filled('type: "xavier"', 1));
    expect(filled('type: "xavier"', 1)).not.toEqual(filled('type: "xavier"', 2));
  });

  it('run only on request, and only for what is missing', async () => {
    expectRefusal(() => convertNet(net('value: 1')), /missing weight 'l\/param:0'/);
    const weights = { 'l/param:1': floats([500], ...Array(500).fill(100)) };
    const { y } = await run(net('value: 1'), { x }, { weights, initialize: true });
    expect(toNumbers(y)).toEqual(Array(500).fill(113));
  });
});

describe('old `layers` files', () => {
  it('read as their modern form', () => {
    const param = 'inner_product_param { num_output: 2 }';
    const old = `input: "x"
      layers { name: "l" type: INNER_PRODUCT bottom: "x" top: "y" blobs_lr: 1 blobs_lr: 2 weight_decay: [1, 0] ${param} }
      layers { name: "r" type: RELU bottom: "y" top: "y" }
      layers { name: "loss" type: SOFTMAX_LOSS bottom: "y" bottom: "x" }`;
    const modern = `input: "x"
      ${layer('InnerProduct', `param { lr_mult: 1 } param { lr_mult: 2 decay_mult: 0 } ${param}`)}
      ${layer('ReLU', '', { name: 'r', bottoms: ['y'] })}
      ${layer('SoftmaxWithLoss', '', { name: 'loss', bottoms: ['y', 'x'], top: 'loss' })}`;
    expect(read(old)).toEqual(read(modern));
  });
});

describe('faults', () => {
  it('lists unknown layers, unknown fields and missing weights together', () => {
    const net =
      layer('Embed', '', { name: 'a', top: 'a' }) +
      layer('ReLU', 'relu_param { slop: 1 } loss_param { normalize: true }', { name: 'b', top: 'b' }) +
      layer('BN', 'bn_param { frozen: true }', { name: 'c', top: 'c' });
    expectRefusal(
      () => convertNet(net),
      /Embed 'a': unsupported[^]*'b'.*slop[^]*'c'.*bn_param.*missing weight/,
    );
  });

  it('lists all malformed layers', () => {
    const net =
      layer('Convolution', 'convolution_param { num_output: 1 }', { name: 'a' }) +
      layer('ReLU', '', { name: 'b', bottoms: ['later'] }) +
      layer('Pooling', 'pooling_param { pool: STOCHASTIC kernel_size: 1 }', { name: 'c', top: 'later' });
    expectRefusal(() => convertNet(net), /'a'.*kernel_size[^]*'b'.*bottom 'later'[^]*'c'.*one of MAX, AVE/);
  });

  it('names a weight of the wrong shape', () => {
    const weights = blobs(floats([3], 1, 2, 3));
    expectRefusal(() => convertNet(layer('Scale'), { x }, { weights }), /'l\/param:0' has shape \[3\]/);
  });
});
