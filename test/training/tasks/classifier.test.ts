import { describe, expect, it } from 'vitest';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { readModel } from '../../../graph/onnx/read.js';
import { range } from '../../../graph/shapes/dims.js';
import { arrayDataset, Predictor, Trainer, type FitOptions } from '../../../node.js';
import { colorPictures, COLORS } from '../../support/pictures.js';
import { Random } from '../../support/random.js';
import { bitsOf, buildModel, classifier, labelledImages, numbers } from '../models.js';

type Weight = (name: string, dims: number[]) => Value;

/** Each has seven classes, and a batch fixed at 1. */
const HEADS: Record<string, (g: GraphBuilder, x: Value, weight: Weight) => Value> = {
  'Gemm and Softmax': (g, x, weight) =>
    g.op('Softmax', [
      g.op('Gemm', [g.op('Flatten', [x]), weight('w', [7, 192]), weight('b', [7])], { transB: 1 }),
    ]),
  'MatMul and Add': (g, x, weight) =>
    g.add(
      weight('b', [7]),
      g.op('MatMul', [g.op('Flatten', [x]), g.transpose(weight('w', [7, 192]), [1, 0])]),
    ),
  'Conv and pooling': (g, x, weight) =>
    g.reshape(
      g.op('GlobalAveragePool', [g.op('Conv', [x, weight('w', [7, 3, 1, 1]), weight('b', [7])])]),
      [1, 7],
    ),
};

function withHead(head: string): Uint8Array {
  const random = new Random(1);
  return buildModel((g) => {
    const x = g.input('x', { type: 'float32', dims: [1, 3, 8, 8] });
    g.output(
      HEADS[head](g, x, (name, dims) => g.initializer(name, random.tensor(dims))),
      'y',
    );
  });
}

const [data, unseen] = [colorPictures(24, 1), colorPictures(7, 2)];
const OPTIONS = {
  data,
  openBatch: true,
  optimizer: { type: 'adam', learningRate: 0.05 },
  intraOpNumThreads: 1,
} as const;

describe.each(Object.keys(HEADS))('a head of %s', (head) => {
  it('is fitted to the classes of the data, learns them, and predicts them by name', async () => {
    const trainer = await Trainer.create(withHead(head), OPTIONS);
    await trainer.fit(data, { epochs: 10, batchSize: 8 });
    const tuned = await trainer.export();
    await trainer.release();
    expect(readModel(tuned).graph.outputs[0].dims![1]).toBe(3);
    const predictor = await Predictor.create(tuned);
    expect(await predictor.score(unseen, { batchSize: 4 })).toMatchObject({ samples: 7, accuracy: 1 });
    const found = await predictor.predict(range(0, 3).map((index) => unseen.samples.at(index)!.picture));
    expect(found.map(([best]) => best.name)).toEqual(COLORS);
    expect(found[0].reduce((sum, { score }) => sum + score, 0)).toBeCloseTo(1);
    await predictor.release();
  });

  it('keeps the weights of the classes that it knows by name', async () => {
    const x = new Random(3).tensor([1, 3, 8, 8]);
    const named = await Trainer.create(withHead(head), {
      ...OPTIONS,
      classes: ['a', 'blue', 'b', 'c', 'red', 'd', 'e'],
    });
    const refitted = await Trainer.create(await named.export(), OPTIONS);
    const [before, after] = await Promise.all(
      [named, refitted].map(async (trainer) => numbers((await trainer.evaluate({ x }, ['y'])).y)),
    );
    const contrast = (a: number, b: number) => (head.endsWith('Softmax') ? Math.log(a / b) : a - b);
    expect(contrast(after[0], after[2])).toBeCloseTo(contrast(before[4], before[1]), 3);
    expect(refitted.notes).toContain('The head had 7 classes and now has 3, of which 1 start anew.');
    await Promise.all([named.release(), refitted.release()]);
  });
});

it('names a class that the model does not know', async () => {
  const predictor = await Predictor.create(withHead('Gemm and Softmax'), {
    classes: [...'abcde', 'red', 'blue'],
  });
  await expect(predictor.score(unseen)).rejects.toThrow(
    /'colors' has the class 'green', which the model does not know/,
  );
});

describe('fit', () => {
  const [arrays, validation] = [arrayDataset(labelledImages(40, 1)), arrayDataset(labelledImages(21, 2))];
  const create = (options = {}) =>
    Trainer.create(classifier({ drops: true }), {
      data: arrays,
      optimizer: { type: 'sgd', schedule: { type: 'cosine' } },
      intraOpNumThreads: 1,
      ...options,
    });
  const RUN: FitOptions = { epochs: 4, batchSize: 4, accumulate: 2, validation };

  it('validates each epoch on every sample, and exports the best weights', async () => {
    const trainer = await create();
    const [rates, losses]: number[][] = [[], []];
    const result = await trainer.fit(arrays, {
      ...RUN,
      onStep: ({ learningRate, loss }) => (rates.push(learningRate), losses.push(loss)),
    });
    expect(result.validations.map(({ step }) => step)).toEqual([5, 10, 15, 20]);
    expect(rates[10]).toBeCloseTo(0.005);
    expect(result.loss).toBeCloseTo(losses.reduce((sum, loss) => sum + loss) / 20);
    expect(result.best!.value).toBe(Math.max(...result.validations.map(({ value }) => value)));
    const { loss } = await trainer.score(validation);
    const whole = await trainer.evaluate(labelledImages(21, 2), ['SparseSoftmaxCrossEntropy']);
    expect(loss).toBeCloseTo(numbers(whole.SparseSoftmaxCrossEntropy)[0], 5);

    await trainer.step({ ...labelledImages(8, 3), labels: labelledImages(8, 4).labels });
    const [best, last] = [
      await trainer.export({ checkpoint: result.best!.checkpoint }),
      await trainer.export(),
    ];
    expect(Buffer.from(best).equals(last)).toBe(false);
    expect((await (await Predictor.create(best)).score(validation)).accuracy).toBe(result.best!.value);
    await trainer.release();
  });

  it('goes on from a signal, or from a checkpoint saved in a step, as if unbroken', async () => {
    const [unbroken, broken, stop] = [await create(), await create(), new AbortController()];
    const expected = await unbroken.fit(arrays, RUN);
    let resume: Uint8Array | undefined;
    const onStep = async ({ step }) => step === 10 && ((resume = await broken.save()), stop.abort());
    expect(await broken.fit(arrays, { ...RUN, signal: stop.signal, onStep })).toMatchObject({
      steps: 10,
      stopped: 'signal',
    });
    for (const trainer of [broken, await create({ resume })]) {
      const { curve, validations } = await trainer.fit(arrays, RUN);
      expect([curve, validations, await bitsOf(trainer)]).toEqual([
        expected.curve,
        expected.validations,
        await bitsOf(unbroken),
      ]);
      await trainer.release();
    }
    await unbroken.release();
  });

  it('stops when the validation gains no more', async () => {
    const trainer = await create({ optimizer: { type: 'sgd', learningRate: 0.05 } });
    const { stopped, validations } = await trainer.fit(arrays, { ...RUN, epochs: 100, patience: 2 });
    const values = validations.map(({ value }) => value);
    expect([stopped, values.indexOf(Math.max(...values))]).toEqual(['patience', values.length - 3]);
    await trainer.release();
  });

  it("goes on from the first release's record of a run, and names both rates", async () => {
    const trainer = await create();
    const history = { stride: 1, points: [[1, 0.5, 1]] };
    const settings = JSON.stringify({ optimizer: { type: 'sgd', learningRate: 0.0001 } });
    trainer.metadata.set(
      'train-command.1',
      JSON.stringify({ order: { samples: 40, batchSize: 32, seed: 0 }, settings, history }),
    );
    const notes: string[] = [];
    expect((await trainer.fit(arrays, { steps: 1, onNote: (note) => notes.push(note) })).curve[0]).toEqual([
      1, 0.5,
    ]);
    expect(notes).toContain('The settings have changed: the learning rate was 0.0001, and is now 0.01.');
    await trainer.release();
  });
});
