// The fields and tops that SegNet's fork adds.
import { expect, it } from 'vitest';
import { tensorOf, toNumbers } from '../../../../graph/tensor/tensor.js';
import { runOnStock } from '../../../support/run.js';
import { convertNet, floats, layer, run } from './nets.js';

// The best classes are 0, 1, 0 and 1.
const feeds = {
  x: floats([1, 3, 1, 4], 1, 0, 1, 0, 0, 1, 0, 1, 0, 0, 0, 0),
  label: floats([1, 1, 1, 4], 0, 0, 3, 1),
};
const judged = (type: string, more: string) => layer(type, more, { bottoms: ['x', 'label'] });
const [RIGHT, WRONG] = [Math.log(Math.E + 2) - 1, Math.log(Math.E + 2)];

it.each([
  [true, (0.5 * RIGHT + 0.5 * WRONG + 4 * RIGHT) / 3],
  [false, (2 * RIGHT + WRONG) / 3],
])('class_weighting with weight_by_label_freqs: %s', async (isOn, expected) => {
  const param = `loss_param { ignore_label: 3 weight_by_label_freqs: ${isOn} class_weighting: [0.5, 4, 2] }`;
  expect(toNumbers((await run(judged('SoftmaxWithLoss', param), feeds)).y)[0]).toBeCloseTo(expected, 5);
});

it('needs a weight for each class', () =>
  expect(() =>
    convertNet(
      judged('SoftmaxWithLoss', 'loss_param { weight_by_label_freqs: true class_weighting: 1 }'),
      feeds,
    ),
  ).toThrow(/one 'class_weighting' for each class, and has 1/));

it.each([
  ['', 1 / 2],
  ['accuracy_param { ignore_label: 3 }', 2 / 3],
])('Accuracy gives that of each class as its second top (%s)', async (param, expected) => {
  const { y, each } = await run(judged('Accuracy', `top: "each" ${param}`), feeds);
  expect([...toNumbers(y), ...toNumbers(each)]).toEqual([expect.closeTo(expected), 0.5, 1, 0]);
});

it('a picture is taken to have three channels behind an LRN too', () => {
  const net = `layer { type: "DenseImageData" top: "x" } ${layer('LRN', '', { top: 'norm' })}
    ${layer('Convolution', 'convolution_param { num_output: 2 kernel_size: 1 }', { name: 'conv', bottoms: ['norm'] })}`;
  expect(convertNet(net, {}, { initialize: true }).report.inputs[0].dims![1]).toBe(3);
});

it('sample_weights_test drops in the test phase', async () => {
  const x = floats([1, 64], ...Array(64).fill(1));
  const { model } = convertNet(layer('Dropout', 'dropout_param { sample_weights_test: true }'), { x });
  const { y } = await runOnStock(model, { x, random_state: tensorOf('int64', [2], [1, 0]) });
  expect(new Set(toNumbers(y))).toEqual(new Set([0, 2]));
});
