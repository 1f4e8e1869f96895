import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { zeros } from '../../../graph/tensor/tensor.js';
import { temporaryFolder } from '../../custom-ops/node/helpers.js';
import { readTensorJson } from '../../support/cases.js';
import { expectClose } from '../../support/compare.js';
import { judge, requiresPython } from '../../support/python.js';
import { runOnStock } from '../../support/run.js';
import { withTrainer } from '../models.js';

const folder = temporaryFolder();
const options = {
  openBatch: true,
  loss: { type: 'L2Loss', reduction: 'mean' },
  optimizer: { type: 'sgd', learningRate: 0.1, momentum: 0 },
} as const;

describe("both of PyTorch's exporters, at a batch of one", () => {
  const present = requiresPython('torch', 'torchvision', 'onnxscript');
  beforeAll(async () => void (present && (await judge('export_habits.py', folder))), 300_000);

  test.each([
    'language-jit',
    'language-export',
    'vision-jit',
    'vision-export',
    'twins-export',
    'twins-unoptimised',
    'fresh-20',
    'fresh-23',
  ])('%s trains on three samples as PyTorch does', async (name) => {
    const { x, before, after } = readTensorJson(join(folder, `${name}.json`));
    await withTrainer(join(folder, `${name}.onnx`), options, async (trainer) => {
      expectClose((await trainer.evaluate({ x })).y, before);
      while (trainer.steps < 3) await trainer.step({ x, labels: zeros('float32', before.dims) });
      expectClose((await runOnStock(await trainer.export(), { x })).y, after);
    });
  });

  test("PyTorch's names select the weights that its optimiser has merged or renamed", async () => {
    const trainedWith = (more) =>
      withTrainer(join(folder, 'twins-export.onnx'), { ...options, ...more }, async ({ weights }) =>
        weights
          .filter(({ trained, reason }) => trained && !reason.startsWith('tied'))
          .map(({ name }) => name),
      );
    expect(await trainedWith({ wrt: [/^norms\.0/] })).toEqual(['norms.0.weight', 'norms.0.bias']);
    expect(await trainedWith({ wrt: ['norms.1.bias'] })).toEqual(['layer_norm_1.input_2']);
    expect(await trainedWith({ wrt: [/^linear\.[wb]/] })).toEqual([
      'linear.bias',
      expect.stringMatching(/^val_/),
    ]);
    expect(
      await trainedWith({ frozen: [/^(norms|conv|left|right)/, 'linear.weight', 'linear.bias'] }),
    ).toEqual(['linear_1.input_1', expect.stringMatching(/^val_\d+\.input_1$/)]);
  });

  test.each([20, 23])(
    'at opset %i, each fresh parameter is one trained weight, under its own name',
    async (opset) => {
      const countWith = (more) =>
        withTrainer(
          join(folder, `fresh-${opset}.onnx`),
          { ...options, ...more },
          async ({ weights }) =>
            weights.filter(({ trained, reason }) => trained && !reason.startsWith('tied')).length,
        );
      expect(await countWith({})).toBe(12);
      for (const name of ['groups.0.weight', 'groups.1.bias', 'layers.1.weight', 'roots.1.weight', 'second'])
        expect(await countWith({ wrt: [name] }), name).toBe(1);
    },
  );

  test('stochastic depth drops only in training, sample by sample', async () => {
    const name = 'language-jit';
    const { x, before } = readTensorJson(join(folder, `${name}.json`));
    const feeds = { x, labels: zeros('float32', before.dims) };
    const still = { ...options, optimizer: { type: 'sgd', learningRate: 0 } } as const;
    await withTrainer(join(folder, `${name}.train.onnx`), still, async (trainer) => {
      expectClose((await trainer.evaluate({ x })).y, before);
      const losses = new Set<number>();
      while (trainer.steps < 20) losses.add((await trainer.step(feeds)).loss);
      // One draw for the whole batch would give two.
      expect(losses.size).toBeGreaterThan(2);
    });
  });
});
