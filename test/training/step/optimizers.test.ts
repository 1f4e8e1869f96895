import { expect, test } from 'vitest';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import type { TrainerOptions } from '../../../training/trainer/node-trainer.js';
import { linearModel, numbers, vector, withTrainer } from '../models.js';

// The recorded curves of Dragon's optimizers are in curves.test.ts. These cover the settings that they leave out.

async function weightsAfter(start: number[], gradients: number[][], options: TrainerOptions) {
  return withTrainer(linearModel(start), options, async (trainer) => {
    for (const gradient of gradients) await trainer.step({ x: vector(...gradient) });
    return numbers((await trainer.parameters()).w);
  });
}

const near = (...values: number[]) => values.map((value) => expect.closeTo(value, 5));

test('SGD rescales its history when the rate changes', async () => {
  const optimizer = {
    type: 'sgd',
    learningRate: 1,
    momentum: 0.5,
    schedule: { type: 'exp', gamma: 0.1 },
  } as const;
  // h1 = 1, h2 = 0.5 * 0.1 * h1 + 0.1 * 2
  expect(await weightsAfter([0], [[1], [2]], { optimizer })).toEqual(near(-1.25));
});

test('Nesterov does not', async () => {
  const optimizer = {
    type: 'nesterov',
    learningRate: 1,
    momentum: 0.5,
    schedule: (step: number) => 0.1 ** step,
  } as const;
  // h1 = 1, h2 = 0.7; the steps are 1.5 and 1.5 * 0.7 - 0.5
  expect(await weightsAfter([0], [[1], [2]], { optimizer })).toEqual(near(-2.05));
});

test('a rate of zero pauses SGD and lets it go on', async () => {
  const optimizer = { type: 'sgd', learningRate: 1, schedule: (step: number) => Number(step !== 1) } as const;
  expect(await weightsAfter([0], [[1], [1], [1]], { optimizer })).toEqual(near(-2));
});

test('a gradient is scaled, then clipped, then decayed', async () => {
  const optimizer = {
    type: 'sgd',
    learningRate: 1,
    scaleGradient: 2,
    clipGradient: 5,
    weightDecay: 0.1,
  } as const;
  expect(await weightsAfter([10, 20], [[3, 4]], { optimizer })).toEqual(near(10 - 3 - 1, 20 - 4 - 2));
  expect(await weightsAfter([10, 20], [[1, 0]], { optimizer })).toEqual(near(10 - 2 - 1, 20 - 2));
  expect(await weightsAfter([10, 20], [[0, 0]], { optimizer })).toEqual(near(9, 18));
});

test('multipliers act on the rate and on the decay', async () => {
  const optimizer = { type: 'sgd', learningRate: 0.1, weightDecay: 0.1 } as const;
  for (const multipliers of [
    { w: { learningRate: 2, weightDecay: 3 } },
    () => ({ learningRate: 2, weightDecay: 3 }),
  ]) {
    expect(await weightsAfter([10], [[1]], { optimizer, multipliers })).toEqual(near(10 - 0.2 * (1 + 3)));
  }
});

test('AdamW decays the weight itself, and Adam its gradient', async () => {
  const settings = { learningRate: 0.1, weightDecay: 0.5 };
  // Adam's first step is the rate times the gradient's sign.
  expect(await weightsAfter([10], [[-1]], { optimizer: { type: 'adamw', ...settings } })).toEqual(
    near(9.5 + 0.1),
  );
  expect(await weightsAfter([10], [[-1]], { optimizer: { type: 'adam', ...settings } })).toEqual(
    near(10 - 0.1),
  );
});

test('float16 weights gather updates that float16 would drop', async () => {
  const optimizer = { type: 'sgd', learningRate: 2 ** -13, momentum: 0 } as const;
  await withTrainer(linearModel([1], 'float16'), { optimizer }, async (trainer) => {
    for (let step = 0; step < 16; step++) await trainer.step({ x: tensorOf('float16', [1], [-1]) });
    const { w } = await trainer.parameters();
    expect([w.type, ...numbers(w)]).toEqual(['float16', 1 + 2 ** -9]);
  });
});

test('float64 weights train in float64', async () => {
  await withTrainer(
    linearModel([1], 'float64'),
    { optimizer: { type: 'sgd', learningRate: 1 } },
    async (trainer) => {
      await trainer.step({ x: tensorOf('float64', [1], [1e-12]) });
      expect(numbers((await trainer.parameters()).w)).toEqual([1 - 1e-12]);
    },
  );
});
