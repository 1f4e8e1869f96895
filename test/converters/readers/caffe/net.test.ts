import { describe, expect, it } from 'vitest';
import { convert } from '../../../../converters/convert.js';
import { toNumbers } from '../../../../graph/tensor/tensor.js';
import { differentiate } from '../../../../training/autodiff/differentiate.js';
import { expectClose } from '../../../support/compare.js';
import { runOnStock } from '../../../support/run.js';
import { expectRefusal, read } from '../support.js';

import { blobs, convertNet, floats, layer, run, x } from './nets.js';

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
    const { model, report } = convert(net, { inputs: { 'py/h': { dims: [1] } } });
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

  it('keep a share of the weights when sparse', () => {
    const kept = filled('type: "gaussian" sparse: 50').filter(Boolean).length / 16000;
    expect(Math.abs(kept - 0.1)).toBeLessThan(0.01);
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
  it('lists unknown layers, unknown fields, malformed layers and missing weights together', () => {
    const net =
      layer('Convolution', 'convolution_param { num_output: 1 }', { name: 'a', top: 'a' }) +
      layer('Mystery', '', { name: 'b', bottoms: ['a'], top: 'b' }) +
      layer('ReLU', 'relu_param { slop: 1 } loss_param { normalize: true }', { name: 'c', top: 'c' }) +
      layer('ReLU', '', { name: 'd', bottoms: ['later'], top: 'd' }) +
      layer('Pooling', 'pooling_param { pool: STOCHASTIC kernel_size: 1 }', { name: 'e', top: 'later' }) +
      layer('BN', 'bn_param { frozen: true }', { name: 'f', top: 'f' });
    expectRefusal(
      () => convertNet(net),
      /Convolution 'a'.*kernel_size.*\n.*Mystery 'b': unsupported layer.*\n.*'c': unknown field 'slop' on line 4\.\n.*'d'.*bottom 'later'.*\n.*'e'.*one of MAX, AVE.*\n.*BN 'f': missing weight/,
    );
  });

  it('lists an unsupported layer behind hundreds of missing weights', () => {
    const net =
      layer('Scale', '', { top: 'x' })
        .repeat(300)
        .replace(/"l"/g, (_, at) => `"l${at}"`) + layer('Mystery');
    expectRefusal(() => convertNet(net), /Mystery 'l': unsupported layer\.\n {2}\.\.\. and 101 more/);
  });

  it('gives the outputs that convert the rest', () => {
    const net =
      layer('ReLU', '', { name: 'a', top: 'a' }) +
      layer('TanH', '', { name: 'b', top: 'b' }) +
      layer('Mystery', '', { name: 'c', bottoms: ['a'], top: 'a' }) +
      layer('AbsVal', '', { name: 'd', top: 'd' }) +
      layer('Eltwise', 'propagate_down: [true, false]', { bottoms: ['a', 'd'] });
    expectRefusal(
      () => convertNet(net),
      /To convert the rest, give --outputs a#1 --outputs b --outputs d\.$/,
    );
    expect(convertNet(net, { x }, { outputs: ['a#1', 'b', 'd'] }).report.outputs).toHaveLength(3);
  });

  it.each([
    [
      'Pooling',
      'pooling_param { kernel_size: 2 pad: 2 }',
      /Pooling 'l': 'pad' must be smaller than 'kernel_size'/,
    ],
    [
      'Convolution',
      'convolution_param { num_output: 1 kernel_size: 1 stride: 0 }',
      /Convolution 'l': 'stride' must be/,
    ],
    [
      'Convolution',
      'convolution_param { num_output: 1 kernel_size: 1 pad: [0, 1, 0, 1] }',
      /4 values of pad/,
    ],
    ['Dropout', 'dropout_param { dropout_ratio: 2 }', /Dropout 'l': 'dropout_ratio' must be/],
    ['Reshape', 'reshape_param { shape { dim: [-1, -1] } }', /only one of 'shape'/],
    ['Reshape', 'reshape_param { shape { dim: 1 } axis: 3 num_axes: 2 }', /2 axes from axis 3 do not fit/],
    ['Permute', 'permute_param { order: [1, 1] }', /'order' \[1,1\] repeats/],
    ['Interp', '', /needs height and width/],
    ['Reorg', 'reorg_param { stride: 2 }', /2 channels do not divide/],
    ['Embed', '', /lacks the field 'input_dim'/],
    ['Log', 'log_param { base: 0 }', /base must be above 0/],
  ])("speaks of %s in Caffe's words: %s", (type, more, message) => {
    expectRefusal(() => convertNet(layer(type, more), { x }, { initialize: true }), message);
  });

  it.each([
    ['ReLU', /^$/],
    ['Crop', /Crop 'l': with no crop_param .* add crop_param { offset: \[3, 3\] }/],
  ])('warns where HED would align a %s', (type, warning) => {
    const window = (more: string) => `convolution_param { num_output: 1 ${more} }`;
    const net =
      layer('Convolution', window('kernel_size: 3 pad: 3'), { name: 'a', top: 'a' }) +
      layer('Pooling', 'pooling_param { kernel_size: 2 stride: 2 }', {
        name: 'b',
        bottoms: ['a'],
        top: 'b',
      }) +
      layer('Deconvolution', window('kernel_size: 4 stride: 2'), { name: 'c', bottoms: ['b'], top: 'c' }) +
      layer(type, '', { bottoms: type === 'Crop' ? ['c', 'x'] : ['c'] });
    expect(read(`input: "x" ${net}`).network.warnings.join()).toMatch(warning);
  });

  it('names a weight of the wrong shape', () => {
    const weights = blobs(floats([3], 1, 2, 3));
    expectRefusal(() => convertNet(layer('Scale'), { x }, { weights }), /'l\/param:0' has shape \[3\]/);
  });
});
