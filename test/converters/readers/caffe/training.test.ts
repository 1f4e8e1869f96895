import { describe, expect, it } from 'vitest';
import { convert } from '../../../../converters/convert.js';
import { readWeights } from '../../../../converters/readers/index.js';
import { readTrainingInfo } from '../../../../graph/metadata/training-info.js';
import { readModel } from '../../../../graph/onnx/read.js';
import { tensorOf, toNumbers } from '../../../../graph/tensor/tensor.js';
import { differentiate } from '../../../../training/autodiff/differentiate.js';
import { Trainer } from '../../../../training/trainer/node-trainer.js';
import { loadCases } from '../../../support/cases.js';
import { expectClose } from '../../../support/compare.js';
import { Random } from '../../../support/random.js';
import { runOnStock, toFeeds } from '../../../support/run.js';
import { convertNet, floats, layer } from './nets.js';

/** Caffe has no backward pass for the tops of these cases, nor for Threshold's. */
const UNTRAINED = ['argmax-float', 'argmax-no-axis', 'detection-output', 'prior-box'];

/** The long step may cross a kink or move a maximum, and the short one is noisy in float32. */
const STEPS = [1e-3, 5e-5];

describe.each(loadCases('caffe').filter(({ name }) => !UNTRAINED.includes(name.slice(6))))(
  '$name',
  (recorded) => {
    const random = new Random(1);
    const tops = Object.entries(recorded.outputs).filter(([name]) => name !== 'step');
    const probes = Object.fromEntries(tops.map(([name, { dims }]) => [`${name}_probe`, random.tensor(dims)]));
    const feeds = { ...recorded.inputs, ...probes };
    const sums = tops.map(([top]) => `${top}_sum`);
    // The loss is the sum of each top times a random tensor.
    const net =
      Buffer.from(recorded.read(recorded.graph)).toString() +
      tops
        .map(
          ([top]) =>
            `layer { type: "Input" top: "${top}_probe" }` +
            layer('Eltwise', 'eltwise_param { operation: PROD }', {
              bottoms: [top, `${top}_probe`],
              top: `${top}_product`,
            }) +
            layer('Reduction', '', { bottoms: [`${top}_product`], top: `${top}_sum` }),
        )
        .join('');
    const stored = readWeights(recorded.read(recorded.weights!));
    const modelWith = (weights: typeof stored) =>
      convert(net, { weights, inputs: feeds, outputs: sums, phase: 'train' }).model;

    it('has the gradient that differences give, and a step lowers its loss', async () => {
      const model = modelWith(stored);
      const wrt = readTrainingInfo(readModel(model))!.parameters.map(({ name }) => name);
      const gradients = await runOnStock(differentiate(model, { loss: sums, wrt }), feeds);
      for (const name of wrt) {
        const weight = stored.get(name)!;
        const direction = toNumbers(random.tensor(weight.dims));
        const lossAt = async (step: number) => {
          const moved = tensorOf(
            'float32',
            weight.dims,
            toNumbers(weight).map((value, i) => value + step * direction[i]),
          );
          const results = await runOnStock(modelWith(new Map(stored).set(name, moved)), feeds);
          return sums.reduce((total, sum) => total + toNumbers(results[sum])[0], 0);
        };
        const slope = toNumbers(gradients[`${name}_grad`]).reduce(
          (total, value, i) => total + value * direction[i],
          0,
        );
        const differences = [];
        for (const step of STEPS)
          differences.push(((await lossAt(step)) - (await lossAt(-step))) / (2 * step));
        const [nearest] = differences.sort((a, b) => Math.abs(a - slope) - Math.abs(b - slope));
        expectClose(floats([], slope), floats([], nearest), name, 0.02);
      }
      const trainer = await Trainer.create(model, {
        loss: sums,
        optimizer: { type: 'sgd', learningRate: 1e-4 },
      });
      const [first, second] = [await trainer.step(toFeeds(feeds)), await trainer.step(toFeeds(feeds))];
      await trainer.release();
      expect(second.loss).toBeLessThan(first.loss);
    });
  },
);

describe('batch norm', () => {
  const x = floats([2, 1], 1, 3);

  it.each([
    ['BN', 'bn_param { momentum: 0.5 }', [0, 1]],
    ['BN', 'bn_param { frozen: true }', []],
    ['BN', 'bn_param { bn_mode: LEARN }', [0, 1]],
    ['BatchNorm', 'batch_norm_param { scale_bias: true }', [3, 4]],
    ['BatchNorm', '', []],
  ])('%s %s trains the blobs %j', (type, more, trained) => {
    const { model } = convertNet(layer(type, more), { x }, { initialize: true, phase: 'train' });
    const { parameters } = readTrainingInfo(readModel(model))!;
    expect(parameters.map(({ name }) => name)).toEqual(trained.map((index) => `l/param:${index}`));
  });

  it("from scratch has the batches' statistics after two steps, as in BVLC Caffe", async () => {
    const net =
      layer('BatchNorm') + layer('Scale', 'loss_weight: 1', { name: 's', bottoms: ['y'], top: 's' });
    const { model } = convertNet(net, { x }, { initialize: true, phase: 'train', outputs: ['y', 's'] });
    const trainer = await Trainer.create(model);
    for (const batch of [x, floats([2, 1], 1, 7)]) await trainer.step(toFeeds({ x: batch }));
    const exported = await trainer.export({ outputs: ['y'] });
    await trainer.release();
    const [mean, variance] = [(0.999 * 2 + 4) / 1.999, (0.999 * 1 + 9) / 1.999];
    expectClose(
      (await runOnStock(exported, { x })).y,
      floats([2, 1], ...[1, 3].map((v) => (v - mean) / Math.sqrt(variance))),
    );
  });
});
