import { describe, expect, it } from 'vitest';
import type { ConvertOptions } from '../../../../converters/convert.js';
import { readTrainingInfo } from '../../../../graph/metadata/training-info.js';
import { readModel } from '../../../../graph/onnx/read.js';
import { tensorOf, type TensorData } from '../../../../graph/tensor/tensor.js';
import type { Tensors } from '../../../support/cases.js';
import { expectClose } from '../../../support/compare.js';
import { runOnStock } from '../../../support/run.js';
import { expectRefusal } from '../support.js';
import { blobs, convertNet, floats, layer, x } from './nets.js';

const pair = floats([2], 1, 1);
const rows = floats([2, 2], 1, 1, 0, 2);
const softplus = (v: number) => Math.log1p(Math.exp(v));
const entropy = 2 * softplus(1) + softplus(0) + softplus(2);
const classEntropy = 2 * Math.log(2);
const pixel = (value: number) => floats([1, 1, 1, 1], value);

describe.each<[string, string, Tensors, bvlc: TensorData, dragon: TensorData]>([
  ['LRN', 'lrn_param { local_size: 1 beta: 1 }', { x: pixel(1) }, pixel(1 / 2), pixel(1 / 3)],
  [
    'SigmoidCrossEntropyLoss',
    '',
    { x: rows, z: floats([2, 2], 0, 0, 0, 0) },
    floats([], entropy / 2),
    floats([], entropy / 4),
  ],
  [
    'SoftmaxWithLoss',
    'loss_param { normalization: NONE normalize: true }',
    { x: floats([2, 2], 0, 0, 0, 0), z: pair },
    floats([], classEntropy),
    floats([], classEntropy / 2),
  ],
  ['EuclideanLoss', 'loss_weight: 3', { x: pair, z: floats([2], 1, 3) }, floats([], 1), floats([], 3)],
  ['Reduction', 'reduction_param { axis: -1 }', { x: rows }, floats([2], 2, 2), floats([], 4)],
  [
    'ArgMax',
    'argmax_param { axis: 0 }',
    { x: rows },
    floats([1, 2], 0, 1),
    tensorOf('int64', [1, 2], [0, 1]),
  ],
  ['Accuracy', '', { x: rows, z: floats([2], 0, 1) }, floats([], 0.5), floats([], 1)],
  [
    'Pooling',
    'pooling_param { kernel_size: 1 stride: 2 }',
    { x: floats([1, 1, 1, 2], 5, 6) },
    floats([1, 1, 1, 2], 5, -3.4028234663852886e38),
    pixel(5),
  ],
])('%s %s', (type, more, feeds, bvlc, dragon) => {
  it.each([
    [undefined, bvlc, /as in BVLC Caffe, since nothing in the files is Dragon's own\. With --caffe dragon, /],
    ['dragon', dragon, /as in Dragon, since that was asked for\. With --caffe bvlc, /],
  ] as const)('with caffe: %s', async (caffe, expected, warning) => {
    const { model, report } = convertNet(layer(type, more, { bottoms: Object.keys(feeds) }), feeds, {
      caffe,
    });
    const { y } = await runOnStock(model, feeds);
    expectClose(y, expected);
    expect(y.data[0]).toSatisfy((first) => Math.abs(Number(first) - Number(expected.data[0])) < 1e-4);
    expect(report.warnings).toEqual([expect.stringMatching(warning)]);
  });
});

describe('the flavour', () => {
  const warningOf = (net: string, options?: ConvertOptions) =>
    convertNet(
      net + layer('LRN', '', { name: 'a', top: 'a' }) + layer('LRN', '', { name: 'b', top: 'b' }),
      { x },
      options,
    ).report.warnings.join();
  const wide = floats([1, 2, 1, 1], 1, 1);

  it.each<[string, RegExp, ConvertOptions?]>([
    [
      layer('StopGradient'),
      /^LRN 'a' and 1 more: k is 2, as in Dragon, since only Dragon has the layer type StopGradient/,
    ],
    [layer('StopGradient', 'include { phase: TRAIN }'), /k is 2, as in Dragon/],
    [layer('ReLU', 'mirror_stage: true'), /the layer 'l' has Dragon's mirror_stage/],
    [layer('Tile', 'tile_param { multiples { dim: [1, 1, 1, 1] } }'), /Dragon's tile_param.multiples/],
    [layer('BatchNorm'), /'l' are Dragon's four blobs/, { weights: blobs(pair, pair, pair, pair) }],
    [layer('BatchNorm'), /k is 1, as in BVLC/, { weights: blobs(pair, pair, floats([1], 1)) }],
    [layer('BN'), /k is 1, as in BVLC/, { weights: blobs(wide, wide, wide, wide) }],
    [layer('StopGradient'), /k is 1, as in BVLC Caffe, since that was asked for/, { caffe: 'bvlc' }],
  ])('is told from %s', (net, warning, options) => expect(warningOf(net, options)).toMatch(warning));

  it('is not mentioned where it changes nothing', () => {
    const net =
      layer('LRN', 'lrn_param { k: 2 }') + layer('Reduction', 'loss_weight: 1', { name: 'r', top: 'r' });
    expect(convertNet(net).report.warnings).toEqual([]);
  });

  it.each([
    ['bvlc', 0.5],
    ['dragon', 1],
  ] as const)('%s counts a loss_weight once', (caffe, weight) => {
    const net = layer('EuclideanLoss', 'loss_weight: 0.5', { bottoms: ['x', 'x'] });
    const info = readTrainingInfo(readModel(convertNet(net, { x }, { caffe }).model));
    expect(info!.losses).toEqual([{ name: 'y', weight }]);
  });

  it.each([
    ['bvlc', 0.999],
    ['dragon', 0.9],
  ] as const)('%s keeps %d of a stored mean', async (caffe, kept) => {
    const weights = blobs(floats([2], 0, 0), pair, floats([1], 1));
    const { model, report } = convertNet(layer('BatchNorm'), { x }, { caffe, weights, phase: 'train' });
    expectClose(
      (await runOnStock(model, { x }))['l/param:0_next'],
      floats([2], 1.5 * (1 - kept), 1.75 * (1 - kept)),
    );
    expect(report.warnings.join()).toContain(`moving_average_fraction is ${kept}, as in`);
  });

  it('must be one of the two', () => {
    expectRefusal(
      () => convertNet(layer('ReLU'), { x }, { caffe: 'ssd' as never }),
      /'bvlc' or 'dragon', not 'ssd'/,
    );
  });
});
