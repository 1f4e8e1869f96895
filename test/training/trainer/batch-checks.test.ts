import { describe, expect, test } from 'vitest';
import { InputError } from '../../../graph/errors.js';
import { zeros } from '../../../graph/tensor/tensor.js';
import { explainMemory } from '../../../training/trainer/batch-checks.js';
import { requiresKernels } from '../../custom-ops/kernels/run.js';
import { buildModel, classifier, CROSS_ENTROPY, labelledImages, vector, withTrainer } from '../models.js';

describe('a batch of no samples', () => {
  const [none, some] = [0, 2].map((count) => labelledImages(count, 1));

  test.each([
    ['alone', none, "The batch holds no samples: 'x' has the shape [0,2,4,4]. Leave it out."],
    ['among others', [some, none], 'Batch 1 of the list holds no samples'],
  ])('is refused %s, and changes nothing', async (_, feeds, message) => {
    await withTrainer(
      classifier(),
      { loss: CROSS_ENTROPY, optimizer: { type: 'adamw' } },
      async (trainer) => {
        await trainer.step(some);
        const before = await trainer.save();
        await expect(trainer.step(feeds)).rejects.toThrow(message);
        expect(await trainer.save()).toEqual(before);
      },
    );
  });

  const summing = (...shapes) =>
    buildModel((g) => {
      const sums = shapes.map((dims, i) => g.sum(g.input(`x${i}`, { type: 'float32', dims })));
      g.output(g.sum(g.mul(g.initializer('w', vector(1, 2)), g.op('Sum', sums))), 'loss');
    });

  test('is refused with the batch on a later axis, and beside an input of a fixed size', async () => {
    await withTrainer(summing([3, 'N'], [1]), {}, async (trainer) => {
      const step = trainer.step({ x0: zeros('float32', [3, 0]), x1: vector(1) });
      await expect(step).rejects.toThrow('holds no samples');
    });
  });

  test.each([[[1]], [['N']]])('is not a picture of %j without boxes', async (dims) => {
    await withTrainer(summing(dims, ['boxes', 4]), {}, async (trainer) => {
      expect((await trainer.step({ x0: vector(2), x1: zeros('float32', [0, 4]) })).loss).toBe(6);
    });
  });
});

describe('a batch too large for memory', () => {
  requiresKernels();

  // For 2 ** 17 samples it takes 2 ** 53 bytes, which no system can even address.
  const cubic = buildModel((g) => {
    const x = g.input('x', { type: 'float32', dims: ['N'] });
    const cube = g.expand(g.mul(x, g.initializer('w', vector(2))), [g.dim(x, 0), g.dim(x, 0), g.dim(x, 0)]);
    g.output(g.sum(g.op('CumSum', [cube, g.scalar(0, 'int64')])), 'loss');
  });
  const [small, large] = [{ x: vector(3) }, { x: zeros('float32', [2 ** 17]) }];

  test.each([
    ['step', large],
    ['step', [small, large]],
    ['evaluate', large],
  ])('is named by %s, with the way out, and the run goes on (%#)', async (method, feeds) => {
    await withTrainer(cubic, { unfrozen: ['w'], logSeverityLevel: 4 }, async (trainer) => {
      await expect(trainer[method](feeds)).rejects.toThrow(
        /not enough memory .* 'x' has the shape \[131072\]\. Lower the batch size\..* accumulate/,
      );
      expect(await trainer.step(small)).toMatchObject({ loss: 6, step: 1 });
    });
  });
});

test('a name in another error is not taken for a lack of memory', () => {
  const error = new InputError("The feeds lack 'out of memory'.");
  expect(explainMemory(error, [], [])).toBe(error);
});
