import { describe, expect, it } from 'vitest';
import { tensorOf, toNumbers } from '../../../../graph/tensor/tensor.js';
import { expectClose } from '../../../support/compare.js';

import { range } from '../../../../graph/shapes/dims.js';
import { elementCount, type TensorData } from '../../../../graph/tensor/tensor.js';
import { expectAllClose } from '../../../support/compare.js';
import { Random } from '../../../support/random.js';
import { blobs, floats, layer, likeX, mapped, perChannel, run, x } from './nets.js';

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
    ['LRN', 'lrn_param { local_size: 3 alpha: 3 k: 2 }', mapped((v, i) => v / (2 + squares[i % 4]) ** 0.75)],
    ['LRN', 'lrn_param { local_size: 3 alpha: 3 }', mapped((v, i) => v / (1 + squares[i % 4]) ** 0.75)],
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
    ['ArgMax', 'argmax_param { axis: 1 }', floats([1, 1, 2, 2], 0, 1, 0, 1)],
    ['ArgMax', 'argmax_param { top_k: 2 out_max_val: true }', floats([1, 2, 2, 1], 7, 3, 6, 4)],
    ['ArgMax', 'argmax_param { axis: -1 top_k: 2 }', likeX(0, 1, 1, 0, 1, 0, 1, 0)],
    ['Reshape', 'reshape_param { shape { dim: 1 } axis: -1 num_axes: 0 }', { ...x, dims: [1, 2, 2, 2, 1] }],
    [
      'Reshape',
      'reshape_param { shape { dim: [0, 1, -1] } axis: -4 num_axes: 2 }',
      { ...x, dims: [1, 2, 1, 2, 2] },
    ],
    ['Flatten', 'flatten_param { axis: -3 end_axis: 2 }', { ...x, dims: [1, 4, 2] }],
    ['Log', 'log_param { base: 2 scale: 2 shift: 5 }', mapped((v) => Math.log2(2 * v + 5))],
    ['Swish', 'swish_param { beta: 2 }', mapped((v) => v / (1 + Math.exp(-2 * v)))],
    ['Threshold', 'threshold_param { threshold: 2 }', mapped((v) => Number(v > 2))],
    [
      'Bias',
      'bias_param { axis: 2 num_axes: -1 }',
      mapped((v, i) => v + (i % 4)),
      [floats([2, 2], 0, 1, 2, 3)],
    ],
    ['Bias', 'bias_param { num_axes: 0 }', mapped((v) => v + 5), [floats([1], 5)]],
    [
      'Scale',
      'scale_param { num_axes: 0 bias_term: true }',
      mapped((v) => 2 * v + 5),
      [floats([1], 2), floats([1], 5)],
    ],
    [
      'MVN',
      'mvn_param { eps: 1 }',
      perChannel((v, c) => (v - [1.5, 1.75][c]) / (Math.sqrt([5.25, 7.1875][c]) + 1)),
    ],
    ['MVN', 'mvn_param { across_channels: true normalize_variance: false }', mapped((v) => v - 13 / 8)],
    [
      'BN',
      '',
      perChannel((v, c) => 2 * inGroups(v, c) + 1),
      [floats([1, 2, 1, 1], 2, 2), floats([1, 2, 1, 1], 1, 1)],
    ],
    [
      'BatchNorm',
      '',
      perChannel((v, c) => 2 * standard(v, c) + 1),
      [...stats, floats([1], 9), pair(2, 2), pair(1, 1)],
    ],
    [
      'ConvolutionDepthwise',
      'convolution_param { kernel_size: 1 bias_term: false }',
      perChannel((v, c) => v * [2, 3][c]),
      [floats([2, 1, 1, 1], 2, 3)],
    ],
    ['Interp', 'interp_param { shrink_factor: 2 zoom_factor: 3 }', floats([1, 2, 1, 1], 1, -1)],
    ['Interp', 'interp_param { height: 1 width: 2 pad_beg: -1 }', floats([1, 2, 1, 2], 4, 4, 6, 6)],
    ['Interp', 'interp_param { height: 1 width: 3 }', floats([1, 2, 1, 3], 1, -0.5, -2, -1, 0.5, 2)],
    [
      'Upsample',
      'upsample_param { scale_h: 1 scale_w: 2 }',
      floats([1, 2, 2, 4], ...toNumbers(x).flatMap((v) => [v, v])),
    ],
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
    ['SigmoidCrossEntropyLoss', '', mapped(() => 0), floats([], sum(softplus))],
    [
      'SigmoidCrossEntropyLoss',
      'loss_param { ignore_label: 2 normalization: FULL }',
      mapped((v) => (v > 0 ? 2 : 0)),
      floats([], sum((v) => (v > 0 ? 0 : softplus(v))) / 8),
    ],
    ['Crop', 'crop_param { axis: -1 offset: 1 }', floats([1, 1, 1, 1], 0), floats([1, 2, 2, 1], -2, 4, 2, 6)],
    ['Bias', 'bias_param { axis: -1 }', floats([2], 10, 20), mapped((v, i) => v + [10, 20][i % 2])],
    ['Scale', '', floats([], 3), mapped((v) => 3 * v)],
    ['Interp', '', floats([1, 1, 1, 3], 0, 0, 0), floats([1, 2, 1, 3], 1, -0.5, -2, -1, 0.5, 2)],
    ['BatchReindex', '', floats([2], 0, 0), floats([2, 2, 2, 2], ...toNumbers(x), ...toNumbers(x))],
    ['MultinomialLogisticLoss', '', floats([1], 3), floats([], -Math.log(4))],
    ['HingeLoss', '', floats([1], 1), floats([], 2 + 3 + 4 + 5 + 0 + 3 + 1 + 7)],
    ['HingeLoss', 'hinge_loss_param { norm: L2 }', floats([1], 7), floats([], 4 + 16 + 25 + 9 + 1)],
    ['L2Loss', 'loss_param { normalize: true }', twos, floats([], sum((v) => (v - 2) ** 2) / 16)],
    ['EuclideanLoss', 'loss_weight: 3', twos, floats([], 0.5 * sum((v) => (v - 2) ** 2))],
    ['SmoothL1Loss', 'smooth_l1_loss_param { sigma: 0.25 }', twos, floats([], sum((v) => (v - 2) ** 2) / 32)],
  ])('%s %s', async (type, more, z, expected) => {
    expectClose((await run(layer(type, more, { bottoms: ['x', 'z'] }), { x, z })).y, expected);
  });
});

describe('layers of other forms', () => {
  it('Scale by a bottom, with a bias', async () => {
    const net = layer('Scale', 'scale_param { axis: 0 bias_term: true }', { bottoms: ['x', 'z'] });
    const { y } = await run(net, { x, z: floats([1, 2], 2, 3) }, { weights: blobs(floats([1, 2], 1, 0)) });
    expectClose(
      y,
      perChannel((v, c) => v * [2, 3][c] + [1, 0][c]),
    );
  });

  it('SoftmaxWithLoss with its probabilities', async () => {
    const net = layer('SoftmaxWithLoss', 'top: "p"', { bottoms: ['x', 'z'] });
    const { y, p } = await run(net, { x: floats([1, 2], 0, Math.log(3)), z: floats([1], 0) });
    expectAllClose({ y, p }, { y: floats([], Math.log(4)), p: floats([1, 2], 0.25, 0.75) });
  });

  it.each([
    ['', (4 + (3 - 1) ** 2) / 4],
    ['legacy_version: true', (4 + (3 - 1)) / 4],
  ])('ContrastiveLoss %s', async (more, expected) => {
    const net = layer('ContrastiveLoss', `contrastive_loss_param { margin: 3 ${more} }`, {
      bottoms: ['a', 'b', 's'],
    });
    const { y } = await run(net, { a: floats([2, 1], 2, 1), b: floats([2, 1], 0, 0), s: floats([2], 1, 0) });
    expectClose(y, floats([], expected));
  });

  it.each([
    ['Convolution', [1, 1, 3], [1, 1, 2], 2],
    ['Convolution', [1, 1, 2, 2, 3], [1, 1, 1, 1, 2], 8],
    ['Deconvolution', [1, 1, 1, 1, 1], [1, 1, 2, 2, 2], 1],
  ])('%s with one kernel_size on %j', async (type, dims, top, value) => {
    const ones = (shape: number[], each = 1) => floats(shape, ...Array(elementCount(shape)).fill(each));
    const net = layer(type, 'convolution_param { num_output: 1 kernel_size: 2 weight_filler { value: 1 } }');
    expectClose((await run(net, { x: ones(dims) }, { initialize: true })).y, ones(top, value));
  });

  it('NdPooling rounds down', async () => {
    const net = layer(
      'NdPooling',
      'pooling_param { kernel_shape { dim: [1, 1, 2] } stride_shape { dim: [1, 1, 2] } }',
    );
    expectClose((await run(net, { x: floats([1, 1, 1, 1, 3], 1, 2, 3) })).y, floats([1, 1, 1, 1, 1], 2));
  });

  it("a pooling's mask counts within each plane, and Upsample fills an odd size from it", async () => {
    const net =
      layer('Pooling', 'top: "mask" pooling_param { kernel_size: 2 stride: 2 }', { top: 'max' }) +
      layer('Upsample', 'upsample_param { upsample_h: 2 upsample_w: 3 }', {
        name: 'up',
        bottoms: ['max', 'mask'],
      });
    const data = floats([2, 1, 2, 3], 1, 5, 2, 5, 0, 3, 0, 1, 9, 7, 2, 4);
    expectAllClose(await run(net, { x: data }, { outputs: ['mask', 'y'] }), {
      mask: floats([2, 1, 1, 2], 1, 5, 3, 2),
      y: floats(data.dims as number[], 0, 5, 0, 0, 0, 3, 0, 0, 9, 7, 0, 0),
    });
  });

  it('Embed adds its bias, and refuses a negative index', async () => {
    const net = layer('Embed', 'embed_param { input_dim: 2 num_output: 1 }');
    const weights = blobs(floats([2, 1], 3, 4), floats([1], 10));
    expectClose((await run(net, { x: floats([2], 1, 0) }, { weights })).y, floats([2, 1], 14, 13));
    await expect(run(net, { x: floats([1], -1) }, { weights })).rejects.toThrow(/out of data bounds/);
  });
});

describe('LSTM', () => {
  const random = new Random(3);
  const [steps, batch, width, hidden] = [4, 2, 6, 3];
  const weights = [[4 * hidden, width], [4 * hidden], [4 * hidden, 2], [4 * hidden, hidden]].map((dims) =>
    random.tensor(dims),
  );
  const feeds = {
    x: random.tensor([steps, batch, 2, 3]),
    cont: floats([steps, batch], 0, 1, 1, 1, 1, 0, 0, 1),
    still: random.tensor([batch, 2]),
    h0: random.tensor([1, batch, hidden]),
    c0: random.tensor([1, batch, hidden]),
  };

  it('clears a sample in mid-sequence, with a static input and exposed states', async () => {
    const row = (tensor: TensorData, index: number, length: number) =>
      toNumbers(tensor).slice(index * length, (index + 1) * length);
    const dot = (weight: TensorData, gate: number, values: number[]) =>
      row(weight, gate, values.length).reduce((sum, w, i) => sum + w * values[i], 0);
    const sigmoid = (v: number) => 1 / (1 + Math.exp(-v));
    const [h, c] = [feeds.h0, feeds.c0].map((state) => range(0, batch).map((n) => row(state, n, hidden)));
    const expected = toNumbers(feeds.cont).flatMap((goesOn, at) => {
      const n = at % batch;
      const sums = toNumbers(weights[1]).map(
        (bias, gate) =>
          bias +
          dot(weights[0], gate, row(feeds.x, at, width)) +
          dot(weights[2], gate, row(feeds.still, n, 2)) +
          goesOn * dot(weights[3], gate, h[n]),
      );
      const [i, f, o, g] = range(0, 4).map((gate) => sums.slice(gate * hidden));
      c[n] = c[n].map((old, k) => goesOn * sigmoid(f[k]) * old + sigmoid(i[k]) * Math.tanh(g[k]));
      return (h[n] = c[n].map((cell, k) => sigmoid(o[k]) * Math.tanh(cell)));
    });
    const more = `top: "h" top: "c" recurrent_param { num_output: ${hidden} expose_hidden: true }`;
    const net = layer('LSTM', more, { bottoms: Object.keys(feeds) });
    expectAllClose(await run(net, feeds, { weights: blobs(...weights) }), {
      y: floats([steps, batch, hidden], ...expected),
      h: floats([1, batch, hidden], ...h.flat()),
      c: floats([1, batch, hidden], ...c.flat()),
    });
  });
});
