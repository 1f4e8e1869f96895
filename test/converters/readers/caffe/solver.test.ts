import { expect, it } from 'vitest';
import { readMeanPicture, readSolver } from '../../../../index.js';
import { resolveOptimizer } from '../../../../training/step/optimizers.js';

it('reads the rate, policy, momentum, decay, iter_size and clipping', () => {
  const text = `net: "a.prototxt" test_iter: 100 snapshot_prefix: "x" solver_mode: GPU # a comment
    base_lr: 0.5 lr_policy: "multistep" gamma: 0.25 stepvalue: 10 stepvalue: 20 max_iter: 30
    momentum: 0.75 weight_decay: 0.125 iter_size: 4 clip_gradients: 10`;
  expect(readSolver(text)).toEqual({
    optimizer: {
      type: 'sgd',
      learningRate: 0.5,
      momentum: 0.75,
      weightDecay: 0.125,
      clipGlobalNorm: 2.5,
      schedule: { type: 'multistep', milestones: [10, 20], gamma: 0.25 },
    },
    steps: 30,
    accumulate: 4,
  });
});

it.each([
  ['"fixed"', 1],
  ['"step" stepsize: 4 gamma: 0.5', 0.25],
  ['"exp" gamma: 0.5', 2 ** -10],
  ['"inv" gamma: 0.5 power: 2', 1 / 36],
  ['"poly" power: 2 max_iter: 40', 9 / 16],
  ['"sigmoid" stepsize: 6 gamma: -0.25', 1 / (1 + Math.E)],
])("the policy %s has Caffe's factor at step 10", (policy, factor) =>
  expect(resolveOptimizer(readSolver(`base_lr: 1 lr_policy: ${policy}`).optimizer).schedule(10)).toBeCloseTo(
    factor,
    9,
  ),
);

it.each([
  ['', { type: 'sgd', momentum: 0 }],
  ['solver_type: NESTEROV momentum: 0.5', { type: 'nesterov', momentum: 0.5 }],
  [
    'type: "Adam" momentum: 0.5 momentum2: 0.75 delta: 0.25',
    { type: 'adam', beta1: 0.5, beta2: 0.75, epsilon: 0.25 },
  ],
  ['type: "RMSProp" rms_decay: 0.5', { type: 'rmsprop', decay: 0.5 }],
])('the type of %j', (fields, expected) =>
  expect(readSolver(`base_lr: 1 ${fields}`).optimizer).toMatchObject(expected),
);

it.each([
  ['name: "net"', /no base_lr/],
  ['base_lr: 1 type: "AdaGrad"', /'AdaGrad' is not supported/],
  ['base_lr: 1 lr_policy: "step" gamma: 0.1', /needs a stepsize/],
  ['base_lr: 1 regularization_type: "L1"', /L2/],
  ['base_lr: 1\nrampup_interval: 5', /'rampup_interval' on line 2/],
])('refuses %j', (text, message) => expect(() => readSolver(text)).toThrow(message));

it('reads a mean.binaryproto', () => {
  const values = Buffer.from(Float32Array.of(1.5, 200).buffer);
  const blob = (channels: number, width: number) =>
    Uint8Array.of(8, 1, 16, channels, 24, 1, 32, width, 42, 8, ...values);
  expect(readMeanPicture(blob(1, 2))).toEqual({ height: 1, width: 2, data: values.toString('base64') });
  expect(() => readMeanPicture(blob(2, 1))).toThrow(/1 or 3 channels/);
  expect(() => readMeanPicture(blob(1, 2).subarray(0, 12))).toThrow(/mean picture/);
});
