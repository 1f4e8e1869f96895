// What `fit` feeds each step, and which weights it keeps. The loss is `sum(w * x)`, so a step's gradient is its data.
import { describe, expect, it } from 'vitest';
import { shuffled } from '../../../data/random.js';
import { range } from '../../../graph/shapes/dims.js';
import { arrayDataset, type FitOptions } from '../../../node.js';
import { COLORS } from '../../support/pictures.js';
import { buildModel, numbers, withTrainer } from '../models.js';
import { colorModel, crossEntropy, flat, floats, mean, near, withPredictor } from '../tasks/support.js';

const model = buildModel((g) =>
  g.output(
    g.mean(g.mul(g.input('x', { type: 'float32', dims: ['N', 1] }), g.initializer('w', floats([1], 0)))),
    'loss',
  ),
);
const column = (...values: number[]) => arrayDataset({ x: floats([values.length, 1], ...values) });
const SGD = { type: 'sgd', learningRate: 1, momentum: 0 } as const;

/** With the gradient of each step. */
function fitted(values: number[], options: FitOptions, more = {}) {
  const data = column(...values);
  return withTrainer(model, { data, optimizer: SGD, ...more }, async (trainer) => {
    const weights = [0];
    const onStep = async () => weights.push(numbers((await trainer.parameters()).w)[0]);
    const result = await trainer.fit(data, { ...options, onStep });
    const kept = await trainer.export({ checkpoint: result.best?.checkpoint });
    return { ...result, kept, gradients: weights.slice(1).map((weight, i) => weights[i] - weight) };
  });
}

describe('the batches', () => {
  const POWERS = range(0, 7).map((power) => 2 ** power);
  const batchesOf = (seed: number, epoch: number) => {
    const order = Array.from(shuffled(7, seed, epoch), (index) => POWERS[index]);
    return [0, 2, 4].map((first) => mean(order.slice(first, first + 2)));
  };

  it.each([0, 5])('follow the seed %i, anew in each epoch, and leave the odd sample out', async (seed) =>
    expect((await fitted(POWERS, { epochs: 2, batchSize: 2 }, { seed })).gradients).toEqual([
      ...batchesOf(seed, 0),
      ...batchesOf(seed, 1),
    ]),
  );

  it('of an accumulated step are consecutive, across epochs too', async () => {
    const all = [...batchesOf(0, 0), ...batchesOf(0, 1)];
    const { gradients, validations } = await fitted(POWERS, {
      epochs: 2,
      batchSize: 2,
      accumulate: 2,
      validation: column(1),
    });
    expect(gradients).toEqual([0, 2, 4].map((first) => mean(all.slice(first, first + 2))));
    expect(validations.map(({ step }) => step)).toEqual([2, 3]);
  });

  it('that are left over still make an accumulated step', async () =>
    expect((await fitted([1, 1, 1], { batchSize: 1, accumulate: 2 })).totalSteps).toBe(2));

  it('are by default 32 samples, for one epoch', async () =>
    expect((await fitted(Array(100).fill(1), {})).totalSteps).toBe(3));
});

describe('the best weights', () => {
  it.each([
    [1, 3],
    [-1, 1],
  ])('have the lowest validation loss (x = %i)', async (x, step) => {
    const { best, kept, validations } = await fitted([1], { epochs: 3, validation: column(x) });
    expect(validations.map(({ value }) => value)).toEqual([-x, -2 * x, -3 * x]);
    expect(best).toMatchObject({ step, metric: 'loss', value: -step * x });
    expect((await withPredictor(kept, {}, (predictor) => predictor.score(column(1)))).loss).toBe(-step);
  });

  it('are the latest of equals, though equals use up the patience', async () =>
    expect(await fitted([1], { epochs: 9, patience: 2, validation: column(0) })).toMatchObject({
      steps: 3,
      stopped: 'patience',
      best: { step: 3 },
    }));

  it('are looked for at the end of a run that stops inside an epoch', async () =>
    expect(
      (await fitted([1, 1], { steps: 3, batchSize: 1, validation: column(1) })).validations.map(
        ({ step }) => step,
      ),
    ).toEqual([2, 3]));
});

it('a validation names the epoch that it ends or lies in', async () => {
  const epochs = [];
  await fitted([1, 1], {
    steps: 5,
    batchSize: 1,
    validation: column(1),
    onValidation: ({ epoch }) => epochs.push(epoch),
  });
  expect(epochs).toEqual([1, 2, 3]);
});

it('the loss is the mean of the last 50 steps', async () =>
  expect((await fitted([1], { steps: 60 })).loss).toBe(-mean(range(10, 60))));

it('says that a run is complete, and how to go on', () =>
  withTrainer(model, { optimizer: SGD }, async (trainer) => {
    const [data, notes] = [column(1, 1), []];
    const fit = (options: FitOptions) =>
      trainer.fit(data, { batchSize: 1, onNote: (note) => notes.push(note), ...options });
    await fit({ epochs: 1 });
    expect(notes).toEqual([]);
    await fit({ epochs: 1 });
    expect(notes).toEqual([expect.stringMatching(/complete: it has taken 2 steps.*ask for more/)]);
    expect((await fit({ epochs: 2 })).steps).toBe(4);
    await expect(fit({ batchSize: 2 })).rejects.toThrow(
      /run so far was trained on 2 samples, --batch-size 1/,
    );
  }));

it("the labels of pictures are the model's, whatever their order in the data", () => {
  const samples = [{ picture: flat(255, 0, 51), label: 1 }];
  const data = { kind: 'pictures', name: 'two', classes: ['blue', 'red'], samples } as const;
  return withTrainer(colorModel(), { data, classes: COLORS }, async (trainer) => {
    const [scored, { loss }] = [await trainer.score(data), await trainer.fit(data)];
    expect([scored.loss, loss, scored.accuracy]).toEqual(
      near([crossEntropy([1, 0, 0.2], 0), crossEntropy([1, 0, 0.2], 0), 1]),
    );
  });
});
