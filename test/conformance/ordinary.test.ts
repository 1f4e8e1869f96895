// The cases about what is trained, and about phases. Those about gradient rules and opsets have a file of their own.
import { describe, expect, test } from 'vitest';
import { createSession } from '../../custom-ops/node/index.js';
import { readModel } from '../../graph/onnx/read.js';
import { tensorOf } from '../../graph/tensor/tensor.js';
import { differentiate } from '../../training/autodiff/differentiate.js';
import { Trainer } from '../../training/trainer/node-trainer.js';
import type { BaseTrainerOptions } from '../../training/trainer/trainer-options.js';
import { loadCase, type Tensors } from '../support/cases.js';
import { expectAllClose, expectClose } from '../support/compare.js';
import { runOnce, runOnStock } from '../support/run.js';
import { STOCK, TrainerOn } from '../training/backends.js';

const CASES = [
  'constant-weights',
  'conv-without-bias-called-twice',
  'conv-without-bias-unoptimised',
  'equal-weights',
  'fixed-batch',
  'fresh-norm-called-twice',
  'frozen-batch-norm',
  'layer-used-twice',
  'learned-temperature',
  'normalising-buffers',
  'one-name-two-lengths',
  'one-name-two-picture-sizes',
  'weight-read-before-its-layer',
].map((name) => loadCase(`ordinary/${name}`));

const RUNTIMES = [
  {
    name: 'our backend',
    run: (model: Uint8Array, inputs: Tensors) =>
      runOnce(createSession(model, { intraOpNumThreads: 1 }), inputs),
    train: (model: Uint8Array, options: BaseTrainerOptions) =>
      Trainer.create(model, { ...options, intraOpNumThreads: 1 }),
  },
  {
    name: 'stock onnxruntime',
    run: runOnStock,
    train: (model: Uint8Array, options: BaseTrainerOptions) => TrainerOn.create(STOCK, model, options),
  },
];

describe.each(RUNTIMES)('on $name', ({ run, train }) => {
  test.each(CASES)(
    '$name has the right values and gradients',
    async ({ read, graph, inputs, outputs, gradients }) => {
      const results = await run(differentiate(read(graph), { openBatch: true }), inputs);
      const named = Object.entries(gradients!).map(([name, gradient]) => [`${name}_grad`, gradient]);
      expectAllClose(results, { ...outputs, ...Object.fromEntries(named) });
    },
  );

  test.each(CASES)('$name evaluates and trains', async ({ read, graph, inputs, outputs, training }) => {
    const { settings, losses = [], final = {} } = training?.sgd ?? {};
    const optimizer = { type: 'sgd', learningRate: settings?.base_lr, momentum: settings?.momentum } as const;
    const trainer = await train(read(graph), { optimizer, openBatch: true });
    expectAllClose(await trainer.evaluate(inputs), outputs);
    for (const expected of training ? losses : outputs.loss.data) {
      const { loss } = await trainer.step(inputs);
      expectClose(tensorOf('float32', [], [loss]), tensorOf('float32', [], [expected]), 'loss', 1e-3);
    }
    expectAllClose(await trainer.parameters(), final, 1e-3);
    await trainer.release();
  });

  test('drop-path is off in evaluate and export', async () => {
    const { read, graph, inputs, evaluate } = loadCase('ordinary/drop-path');
    const trainer = await train(read(graph), {});
    expectAllClose(await trainer.evaluate(inputs), evaluate!);
    const exported = await trainer.export();
    expectAllClose(await run(exported, inputs), evaluate!);
    expect(readModel(exported).graph.nodes.filter(({ opType }) => opType.startsWith('Random'))).toEqual([]);
    await trainer.release();
  });
});
