// Accumulation, the global norm and the moving average: what acts on all weights at once.
import { describe, expect, test } from 'vitest';
import { range } from '../../../graph/shapes/dims.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { Trainer, type TrainerOptions } from '../../../training/trainer/node-trainer.js';
import type { BaseTrainerOptions } from '../../../training/trainer/trainer-options.js';
import { NonFiniteError } from '../../../training/trainer/trainer.js';
import { expectAllClose, expectClose } from '../../support/compare.js';
import { runOnStock } from '../../support/run.js';
import { STOCK, TrainerOn } from '../backends.js';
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

const plainSgd = { type: 'sgd', learningRate: 1, momentum: 0 } as const;

describe.each([
  ['fused', (model: Uint8Array, options: BaseTrainerOptions) => Trainer.create(model, options)],
  ['plain', (model: Uint8Array, options: BaseTrainerOptions) => TrainerOn.create(STOCK, model, options)],
])('the %s step', (_, create) => {
  test('follows the mean gradient of its batches, and forgets a refused one', async () => {
    const trainer = await create(linearModel([1, 1]), { optimizer: plainSgd });
    await expect(trainer.step([{ x: vector(NaN, 0) }, { x: vector(1, 1) }])).rejects.toThrow(NonFiniteError);
    await expect(trainer.step([])).rejects.toThrow('at least one batch');
    const batches = [vector(1, 0), vector(2, 3), vector(3, 9)].map((x) => ({ x }));
    expect(await trainer.step(batches)).toMatchObject({ loss: 6, step: 1 });
    await trainer.step({ x: vector(1, 1) });
    await trainer.step(batches.slice(1));
    expectAllClose(await trainer.parameters(), { w: vector(-4.5, -10) });
    await trainer.release();
  });

  test('advances running statistics with each batch', async () => {
    const options = { loss: CROSS_ENTROPY, optimizer: { type: 'adam', learningRate: 0 } } as const;
    const [together, apart] = [await create(classifier(), options), await create(classifier(), options)];
    const batches = range(0, 3).map((seed) => labelledImages(4, seed));
    await together.step(batches);
    for (const batch of batches) await apart.step(batch);
    expectAllClose(await together.parameters(), await apart.parameters());
    await Promise.all([together.release(), apart.release()]);
  });

  test.each([
    [1, [-0.6, -0.8]],
    [20, [-6, -8]],
  ])('clips all scaled gradients to a joint norm of %d', async (clipGlobalNorm, [a, b]) => {
    const model = buildModel((g) =>
      g.output(
        g.sum(g.add(g.mul(g.initializer('a', vector(0)), 3), g.mul(g.initializer('b', vector(0)), 4))),
        'loss',
      ),
    );
    const trainer = await create(model, { optimizer: { ...plainSgd, scaleGradient: 2, clipGlobalNorm } });
    await trainer.step({});
    expectAllClose(await trainer.parameters(), { a: vector(a), b: vector(b) });
    await trainer.release();
  });

  test.each([0, 2])(
    'evaluates and exports the moving average, with %d steps of warm-up',
    async (warmupSteps) => {
      const trainer = await create(linearModel([8]), {
        optimizer: { ...plainSgd, movingAverage: { decay: 0.75, warmupSteps } },
      });
      const x = vector(1);
      let average = 8;
      for (const step of [1, 2, 3]) {
        await trainer.step({ x });
        const decay = warmupSteps ? 0.75 * (1 - Math.exp(-step / 2)) : 0.75;
        average = decay * average + (1 - decay) * (8 - step);
      }
      expect(numbers((await trainer.parameters()).w)).toEqual([5]);
      expectClose((await trainer.evaluate({ x })).loss, tensorOf('float32', [], [average]));
      expectClose((await runOnStock(await trainer.export(), { x })).loss, tensorOf('float32', [], [average]));
      await trainer.release();
    },
  );
});

test('the batches of one step draw different masks', async () => {
  const options = { loss: CROSS_ENTROPY };
  const batch = labelledImages(4, 1);
  const lossOf = (count: number) =>
    withTrainer(
      classifier({ drops: true }),
      options,
      async (trainer) => (await trainer.step(new Array(count).fill(batch))).loss,
    );
  expect(await lossOf(2)).not.toBeCloseTo(await lossOf(1), 3);
});

describe('resuming', () => {
  const optimizer = { type: 'adamw', clipGlobalNorm: 0.5 } as const;
  const averaging = { ...optimizer, movingAverage: { decay: 0.9, warmupSteps: 3 } };
  const run = (steps: number, options: TrainerOptions) =>
    withTrainer(
      classifier({ drops: true }),
      { loss: { ...CROSS_ENTROPY, labelSmoothing: 0.1 }, ...options },
      async (trainer) => {
        while (trainer.steps < steps)
          await trainer.step([0, 1].map((i) => labelledImages(4, 2 * trainer.steps + i)));
        return { resume: await trainer.save(), bits: await bitsOf(trainer), file: await trainer.export() };
      },
    );

  test('is exact with all of them', async () => {
    const { resume } = await run(2, { optimizer: averaging });
    expect(await run(4, { optimizer: averaging, resume })).toEqual(await run(4, { optimizer: averaging }));
  });

  test('may begin a moving average, or end one', async () => {
    const [plain, averaged] = [await run(2, { optimizer }), await run(2, { optimizer: averaging })];
    expect(averaged.file).not.toEqual(plain.file);
    expect((await run(2, { optimizer: averaging, resume: plain.resume })).file).toEqual(plain.file);
    expect(await run(2, { optimizer, resume: averaged.resume })).toEqual(plain);
  });
});
