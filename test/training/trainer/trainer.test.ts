import { describe, expect, test } from 'vitest';
import { runtimeInfo, Tensor } from '../../../custom-ops/node/index.js';
import { readModel } from '../../../graph/onnx/read.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { Trainer, type TrainerOptions } from '../../../training/trainer/node-trainer.js';
import { NonFiniteError } from '../../../training/trainer/trainer.js';
import { expectClose } from '../../support/compare.js';
import { runOnStock } from '../../support/run.js';
import {
  bitsOf,
  buildModel,
  classifier,
  CROSS_ENTROPY,
  labelledImages,
  linearModel,
  numbers,
  vector,
  withTrainer,
} from '../models.js';

const batch = labelledImages(16, 1);
const options = { loss: CROSS_ENTROPY, optimizer: { type: 'adam', learningRate: 0.01 } } as const;

test('a step reports the losses from before its update, and their weighted sum', async () => {
  const model = buildModel((g) => {
    const terms = g.mul(g.initializer('w', vector(1, 2)), g.input('x', { type: 'float32', dims: [2] }));
    g.output(terms, 'terms');
    g.output(g.mean(terms), 'mean');
  });
  const loss = ['terms', { name: 'mean', weight: 4 }];
  await withTrainer(model, { loss, optimizer: { type: 'sgd', learningRate: 0.5 } }, async (trainer) => {
    const result = await trainer.step({ x: new Tensor('float32', [1, 1]) });
    expect(result).toEqual({ loss: 9, losses: { terms: 3, mean: 1.5 }, step: 1, learningRate: 0.5 });
    expect(numbers((await trainer.parameters()).w)).toEqual([-0.5, 0.5]);
  });
});

test('calls that overlap take effect in order', async () => {
  const model = classifier({ drops: true });
  const batches = [1, 2, 3, 4].map((seed) => labelledImages(4, seed));
  const inOrder = await withTrainer(model, options, async (trainer) => {
    for (const feeds of batches) await trainer.step(feeds);
    return bitsOf(trainer);
  });
  const trainer = await Trainer.create(model, { ...options, intraOpNumThreads: 1 });
  const steps = batches.map((feeds) => trainer.step(feeds));
  const [weights] = await Promise.all([bitsOf(trainer), trainer.release(), trainer.release()]);
  expect(weights).toEqual(inOrder);
  expect((await Promise.all(steps)).map(({ step }) => step)).toEqual([1, 2, 3, 4]);
  await expect(trainer.step(batch)).rejects.toThrow('has been released');
});

test("later steps change neither what parameters() gave nor the caller's model", async () => {
  const model = classifier();
  await withTrainer(model, options, async (trainer) => {
    const { conv } = await trainer.parameters();
    const before = numbers(conv);
    for (let step = 0; step < 3; step++) await trainer.step(batch);
    expect(numbers(conv)).toEqual(before);
    expect(numbers((await trainer.parameters()).conv)).not.toEqual(before);
  });
  expect(model).toEqual(classifier());
});

test('the mask differs by step and by seed, and follows from them', async () => {
  const lossesFor = (seed: number) =>
    withTrainer(
      classifier({ drops: true }),
      { loss: CROSS_ENTROPY, optimizer: { type: 'sgd', learningRate: 0 }, seed },
      async (trainer) => [(await trainer.step(batch)).loss, (await trainer.step(batch)).loss],
    );
  const [first, again, other] = [await lossesFor(1), await lossesFor(1), await lossesFor(2)];
  expect(again).toEqual(first);
  expect(new Set([...first, ...other]).size).toBe(4);
});

test.each<[TrainerOptions, string[]]>([
  [{}, ['conv', 'scale', 'variance', 'bias', 'mean', 'head']],
  [{ wrt: ['head'] }, ['variance', 'mean', 'head']],
  [{ frozen: [/^(conv|s)/g], multipliers: { head: { learningRate: 0 } } }, ['variance', 'bias', 'mean']],
])('%o moves %j', async (choice, moved) => {
  await withTrainer(classifier(), { ...options, ...choice }, async (trainer) => {
    const before = await bitsOf(trainer);
    await trainer.step(batch);
    const after = await bitsOf(trainer);
    expect(Object.keys(after)).toHaveLength(6);
    expect(Object.keys(after).filter((name) => after[name] !== before[name])).toEqual(moved);
  });
});

describe('a step that is not finite', () => {
  test('raises and changes nothing', async () => {
    await withTrainer(classifier({ drops: true }), options, async (trainer) => {
      await trainer.step(batch);
      const before = await trainer.save();
      const spoilt = { ...batch.x, data: (batch.x.data as Float32Array).with(5, NaN) };
      const failure = trainer.step({ ...batch, x: spoilt });
      await expect(failure).rejects.toThrow(NonFiniteError);
      await expect(failure).rejects.toThrow("The loss 'SparseSoftmaxCrossEntropy' is NaN at step 2");
      expect(await trainer.save()).toEqual(before);
      expect((await trainer.step(batch)).step).toBe(2);
    });
  });

  test('is caught by its gradient when the loss is finite', async () => {
    const model = buildModel((g) => g.output(g.sum(g.sqrt(g.initializer('w', vector(0, 4)))), 'loss'));
    await withTrainer(model, {}, async (trainer) => {
      await expect(trainer.step({})).rejects.toThrow(/A gradient .* is not finite/);
      expect(numbers((await trainer.parameters()).w)).toEqual([0, 4]);
    });
  });
});

test("device 'cuda' is never the CPU in disguise", async ({ skip }) => {
  skip(runtimeInfo().devices.includes('cuda'), 'needs a machine without a GPU');
  await expect(Trainer.create(classifier(), { ...options, device: 'cuda' })).rejects.toThrow("device 'cuda'");
});

describe('the test phase', () => {
  test('evaluate and export agree, use stored statistics, and leave training as it was', async () => {
    await withTrainer(classifier({ drops: true }), options, async (trainer) => {
      for (let step = 0; step < 5; step++) await trainer.step(batch);
      const before = await trainer.save();
      const { logits } = await trainer.evaluate({ x: batch.x });
      const exported = await trainer.export();
      expectClose((await runOnStock(exported, batch)).logits, logits);
      const first = tensorOf('float32', [1, 2, 4, 4], numbers(batch.x).slice(0, 32));
      expectClose(
        (await trainer.evaluate({ x: first })).logits,
        tensorOf('float32', [1, 3], numbers(logits).slice(0, 3)),
      );
      expect(await trainer.save()).toEqual(before);

      const { graph, functions } = readModel(exported);
      const operators = graph.nodes.map(({ opType }) => opType).filter((opType) => opType !== 'Identity');
      expect(operators).toEqual(['Conv', 'BatchNormalization', 'Tanh', 'Flatten', 'MatMul']);
      expect([functions, ...[graph.inputs, graph.outputs].flat().map(({ name }) => name)]).toEqual([
        [],
        'x',
        'logits',
      ]);
    });
  });

  test('gives the losses when labels are fed, and follows the weights', async () => {
    await withTrainer(classifier(), options, async (trainer) => {
      const loss = async () => numbers((await trainer.evaluate(batch)).SparseSoftmaxCrossEntropy)[0];
      const before = await loss();
      for (let step = 0; step < 30; step++) await trainer.step(batch);
      expect(await loss()).toBeLessThan(before / 4);
      await expect(trainer.evaluate({})).rejects.toThrow("No output can be computed without 'x'");
      await expect(trainer.evaluate(batch, ['nothing'])).rejects.toThrow("no tensor 'nothing'");
    });
  });
});

test.each<[unknown, string]>([
  [{ optimiser: {} }, "options has no option 'optimiser'"],
  [{ optimizer: { type: 'lamb' } }, 'optimizer.type must be one of sgd, nesterov, rmsprop, adam, adamw'],
  [{ optimizer: { type: 'adam', momentum: 0.9 } }, "optimizer has no option 'momentum'"],
  [
    { optimizer: { type: 'sgd', learningRate: -1 } },
    'optimizer.learningRate must be a number, at least 0, not -1',
  ],
  [{ optimizer: { type: 'sgd', learningRate: '0.1' } }, "not '0.1'"],
  [{ optimizer: { type: 'adam', beta2: 1 } }, 'optimizer.beta2 must be a number from 0 to below 1'],
  [{ loss: 'cost' }, "The loss 'cost' is not in the model. Its outputs are 'logits'"],
  [{ loss: undefined }, 'does not say what its loss is'],
  [{ loss: [] }, 'at least one loss'],
  [{ loss: ['logits', 'logits'] }, 'listed twice'],
  [{ loss: { type: 'Hinge' } }, 'loss.type must be one of NLLLoss'],
  [{ loss: { type: 'L1Loss', gamma: 2 } }, "loss has no option 'gamma'"],
  [{ wrt: ['tail'] }, "wrt: 'tail' matches none of the weights 'conv'"],
  [{ wrt: ['mean'] }, "'mean' is a running statistic"],
  [{ frozen: [/./] }, 'nothing to train'],
  [{ multipliers: { head: { lr: 2 } } }, "multipliers['head'] has no option 'lr'"],
  [{ multipliers: { tail: {} } }, "multipliers: 'tail' matches none"],
  [{ seed: 0.5 }, 'options.seed must be an integer'],
  [{ resume: 7 }, 'options.resume must be the bytes of a file'],
])('refuses %o', async (bad, message) => {
  await expect(Trainer.create(classifier(), { ...options, ...(bad as object) })).rejects.toThrow(message);
});

test.each<[unknown, string]>([
  [undefined, 'feeds must be an object'],
  [{}, "The feeds lack 'x'"],
  [{ y: vector(1, 2) }, "The feeds lack 'x'. They hold 'y'"],
  [{ x: [1, 2] }, "The input 'x' must be a Tensor"],
  [{ x: vector(1, 2, 3) }, "The input 'x' must be float32 [2], not float32 [3]"],
  [{ x: tensorOf('float64', [2], [1, 2]) }, 'not float64 [2]'],
])('refuses the feeds %j, and goes on', async (feeds, message) => {
  await withTrainer(linearModel([1, 2]), {}, async (trainer) => {
    await expect(trainer.step(feeds as never)).rejects.toThrow(message);
    expect(await trainer.step({ x: vector(1, 1) })).toMatchObject({ loss: 3, step: 1 });
  });
});
