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
  beforeAll(async () => void (present && (await judge('export_habits.py', folder))), 180_000);

  test.each(['language-jit', 'language-export', 'vision-jit', 'vision-export'])(
    '%s trains on three samples as PyTorch does',
    async (name) => {
      const { x, before, after } = readTensorJson(join(folder, `${name}.json`));
      await withTrainer(join(folder, `${name}.onnx`), options, async (trainer) => {
        expectClose((await trainer.evaluate({ x })).y, before);
        while (trainer.steps < 3) await trainer.step({ x, labels: zeros('float32', before.dims) });
        expectClose((await runOnStock(await trainer.export(), { x })).y, after);
      });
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
