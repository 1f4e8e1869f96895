import { describe, expect, test } from 'vitest';
import { convert } from '../../../converters/convert.js';
import { tensorOf, type TensorData } from '../../../graph/tensor/tensor.js';
import { Trainer } from '../../../training/trainer/node-trainer.js';
import type { OptimizerOptions } from '../../../training/step/optimizers.js';
import { loadCase } from '../../support/cases.js';
import { expectAllClose, expectClose } from '../../support/compare.js';
import { runOnStock } from '../../support/run.js';
import { STOCK, TrainerOn } from '../backends.js';
import { withTrainer } from '../models.js';

const detector = loadCase('nets/detector');
const convertWith = (options: object, graph = detector.graph, weights = detector.weights!) =>
  convert(detector.read(graph), { weights: detector.read(weights), inputs: detector.inputTypes, ...options })
    .model;
const model = convertWith({});

const OUR_NAMES: Record<string, string> = {
  base_lr: 'learningRate',
  l2_decay: 'weightDecay',
  eps: 'epsilon',
};

const creators = {
  'our backend': (optimizer: OptimizerOptions) => Trainer.create(model, { optimizer, intraOpNumThreads: 1 }),
  'stock onnxruntime': (optimizer: OptimizerOptions) => TrainerOn.create(STOCK, model, { optimizer }),
  'the Caffe files': (optimizer: OptimizerOptions) =>
    Trainer.create(convertWith({ phase: 'train' }, detector.caffe!.graph, detector.caffe!.weights), {
      optimizer,
      intraOpNumThreads: 1,
    }),
};

describe.each(Object.entries(creators))("Dragon's training curves with %s", (_, create) => {
  test.each(Object.entries(detector.training!))('%s', async (type, { settings, losses, final }) => {
    const renamed = Object.entries(settings).map(([key, value]) => [OUR_NAMES[key] ?? key, value]);
    const trainer = await create({ type, ...Object.fromEntries(renamed) });
    for (const [step, expected] of losses.entries()) {
      const { loss } = await trainer.step(detector.inputs);
      expectClose(tensorOf('float32', [], [loss]), tensorOf('float32', [], [expected]), `loss ${step}`, 1e-3);
    }
    const parameters = await trainer.parameters();
    expect(Object.keys(parameters).sort()).toEqual(Object.keys(final).sort());
    expectAllClose(parameters, final, 1e-3);
    await trainer.release();
  });
});

test('export() and evaluate() give what converting the trained weights for the test phase gives', async () => {
  await withTrainer(model, {}, async (trainer) => {
    for (let step = 0; step < 3; step++) await trainer.step(detector.inputs);
    const outputs = ['scores:0', 'box_loss:0'];
    const expected = await runOnStock(
      convertWith({ weights: await trainer.save(), phase: 'test', outputs }),
      detector.inputs,
    );
    expectAllClose(await runOnStock(await trainer.export({ outputs }), detector.inputs), expected);
    expectAllClose(
      (await trainer.evaluate(detector.inputs, outputs)) as Record<string, TensorData>,
      expected,
    );
  });
});
