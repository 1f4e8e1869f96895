import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { DataType } from '../../../graph/tensor/data-type.js';
import { writeModelOfAnySize } from '../../../graph/onnx/external-data.js';
import { readModel } from '../../../graph/onnx/read.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { convertSyncBatchNorm } from '../../../training/prepare/sync-batch-norm.js';
import { temporaryFolder } from '../../custom-ops/node/helpers.js';
import { loadCase, loadCases } from '../../support/cases.js';
import { expectAllClose, expectClose } from '../../support/compare.js';
import { runOnStock } from '../../support/run.js';
import { buildModel, classifier, linearModel, numbers, vector, withTrainer } from '../models.js';

const folder = temporaryFolder();
const plainSgd = { optimizer: { type: 'sgd', learningRate: 1 } } as const;

test.each(loadCases('pytorch'))(
  "a step on $name follows PyTorch's gradients, and moves nothing else",
  async (recorded) => {
    await withTrainer(recorded.read('model.onnx'), plainSgd, async (trainer) => {
      const before = await trainer.parameters();
      await trainer.step(recorded.inputs);
      for (const [name, after] of Object.entries(await trainer.parameters())) {
        const change = numbers(after).map((value, i) => numbers(before[name])[i] - value);
        const expected = recorded.gradients![name];
        if (expected) expectClose(tensorOf('float32', after.dims, change), expected, name);
        else expect(change.filter(Boolean)).toEqual([]);
      }
    });
  },
);

function batchNorms(modes: number[], type: DataType = 'float32'): Uint8Array {
  return buildModel((g) => {
    const weights = Object.entries({ scale: 1, bias: 0, mean: 0, variance: 1 }).map(([name, value]) =>
      g.initializer(name, tensorOf(type, [1], [value])),
    );
    const x = g.input('x', { type, dims: ['N', 1] });
    const results = modes.map(
      (mode) =>
        g.ops(
          'BatchNormalization',
          [x, ...weights],
          { training_mode: mode, momentum: 0.5 },
          { outputs: mode ? 3 : 1 },
        )[0],
    );
    g.output(g.sum(results.reduce((a, b) => g.add(a, b))), 'loss');
  });
}

describe('BatchNormalization', () => {
  test.each<[string, number[], boolean, DataType, number[]]>([
    ['keeps its statistics in inference mode', [0], false, 'float32', [0, 1]],
    ['advances them when forced', [0], true, 'float32', [2, 5]],
    ['advances them in training mode', [1], false, 'float32', [2, 5]],
    ['advances them in float16', [1], false, 'float16', [2, 5]],
    ['advances them in float64', [1], false, 'float64', [2, 5]],
    ['advances them twice when applied twice', [1, 1], false, 'float32', [3, 7]],
  ])('%s', async (_, modes, forceTrainPhase, type, expected) => {
    await withTrainer(batchNorms(modes, type), { forceTrainPhase }, async (trainer) => {
      const x = tensorOf(type, [2, 1], [1, 7]);
      await trainer.step({ x });
      const { mean, variance, scale, bias } = await trainer.parameters();
      expect([mean.type, ...numbers(mean), ...numbers(variance)]).toEqual([type, ...expected]);
      const sum = ((8 - 2 * expected[0]) / Math.sqrt(expected[1])) * numbers(scale)[0] + 2 * numbers(bias)[0];
      const { loss } = await runOnStock(await trainer.export(), { x });
      expectClose(loss, tensorOf(type, [], [sum * modes.length]), 'loss', 2e-3);
    });
  });
});

describe('Dropout', () => {
  const SIZE = 4000;
  const ones = tensorOf('float32', [SIZE], new Array(SIZE).fill(1));
  const withDropout = (mode: (g: GraphBuilder) => ReturnType<GraphBuilder['scalar']> | undefined) =>
    buildModel((g) =>
      g.output(g.sum(g.op('Dropout', [g.initializer('w', ones), g.scalar(0.75), mode(g)])), 'loss'),
    );

  test.each([
    ['in training mode', withDropout((g) => g.scalar(1, 'bool')), false, 0.25],
    [
      'with the mode as an input',
      withDropout((g) => g.input('training', { type: 'bool', dims: [] })),
      false,
      0.25,
    ],
    ['when forced', withDropout(() => undefined), true, 0.25],
    ['in inference mode', withDropout((g) => g.scalar(0, 'bool')), false, 1],
  ])(
    '%s keeps its share of the gradient, scaled, and all in the test phase',
    async (_, model, forceTrainPhase, share) => {
      await withTrainer(model, { ...plainSgd, forceTrainPhase }, async (trainer) => {
        expect(numbers((await trainer.evaluate({})).loss)).toEqual([SIZE]);
        await trainer.step({});
        const moved = numbers((await trainer.parameters()).w).filter((value) => value !== 1);
        expect(new Set(moved)).toEqual(new Set([1 - 1 / share]));
        expect(moved.length / SIZE).toBeCloseTo(share, 1);
      });
    },
  );
});

test("equal weights that PyTorch's exporter merged train apart", async () => {
  const model = buildModel((g) => {
    const first = g.initializer('first', vector(0));
    const second = g.op('Identity', [first], {}, { outputs: ['second'] });
    g.output(g.sum(g.add(first, g.mul(second, 3))), 'loss');
  }, 'pytorch');
  await withTrainer(model, plainSgd, async (trainer) => {
    await trainer.step({});
    expectAllClose(await trainer.parameters(), { first: vector(-1), second: vector(-3) });
  });
});

test('a model with external data trains from its path', async () => {
  const ones = new Array(2000).fill(1);
  const { model, externalData } = writeModelOfAnySize(readModel(linearModel(ones)), 'weights.data', 0);
  writeFileSync(join(folder, 'model.onnx'), model);
  writeFileSync(join(folder, 'weights.data'), externalData![0].data);
  const { loss } = await withTrainer(join(folder, 'model.onnx'), {}, (trainer) =>
    trainer.step({ x: vector(...ones) }),
  );
  expect(loss).toBe(2000);
});

describe('convertSyncBatchNorm', () => {
  const normsOf = (model: Uint8Array) =>
    readModel(model)
      .graph.nodes.filter(({ opType }) => opType.includes('BatchNorm'))
      .map(({ opType, attributes }) => [opType, attributes.synchronize?.value, attributes.ranks?.value]);

  test('makes our own batch norms synchronise', () => {
    expect(normsOf(convertSyncBatchNorm(classifier()))).toEqual([['SyncBatchNorm', 1, []]]);
    expect(normsOf(convertSyncBatchNorm(classifier(), { ranks: [0, 2] }))).toEqual([
      ['SyncBatchNorm', 1, [0, 2]],
    ]);
  });

  test('converts all of an exported model, which stock onnxruntime still runs and export() turns back', async () => {
    const { read, inputs, outputs } = loadCase('pytorch/mobilenet');
    const converted = convertSyncBatchNorm(read('model.onnx'));
    expect(normsOf(converted)).toEqual(new Array(3).fill(['SyncBatchNorm', 1, []]));
    expect(
      Object.keys(await runOnStock(converted, inputs)).filter((name) => name.endsWith('_next')),
    ).toHaveLength(6);
    const exported = await withTrainer(converted, {}, (trainer) => trainer.export());
    expectAllClose(await runOnStock(exported, inputs), outputs);
  });

  test('refuses anything but the bytes of a model', () => {
    expect(() => convertSyncBatchNorm({ model: classifier() } as never)).toThrow(/must be the bytes/);
  });

  test('keeps a frozen batch norm beside a training one', () => {
    expect(normsOf(convertSyncBatchNorm(batchNorms([0, 1]))).map(([type]) => type)).toEqual([
      'BatchNormalization',
      'SyncBatchNorm',
    ]);
  });
});
