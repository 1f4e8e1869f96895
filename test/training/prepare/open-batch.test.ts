import { expect, test } from 'vitest';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { readModel } from '../../../graph/onnx/read.js';
import { writeModel } from '../../../graph/onnx/write.js';
import { range } from '../../../graph/shapes/dims.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { differentiate } from '../../../training/autodiff/differentiate.js';
import { FixedBatchError, openBatch } from '../../../training/prepare/open-batch.js';
import { loadCase } from '../../support/cases.js';
import { expectClose } from '../../support/compare.js';
import { Random } from '../../support/random.js';
import { runOnStock } from '../../support/run.js';
import { buildModel, withTrainer } from '../models.js';

/** Of `[n, 4, 6]`, as an exporter would write it for a batch of `n`. */
type Build = (g: GraphBuilder, x: Value, n: number) => Value;

const exportedAt = (n: number, build: Build) =>
  buildModel((g) => g.output(build(g, g.input('x', { type: 'float32', dims: [n, 4, 6] }), n), 'y'));
const weight = (g: GraphBuilder, dims: number[]) =>
  g.initializer(g.names.claim('w'), new Random(1).tensor(dims));

const BUILDS: [string, Build, number[]][] = [
  ['a flat view', (g, x, n) => g.reshape(x, [n, -1]), [1, 2]],
  [
    'windows',
    (g, x, n) => g.reshape(g.op('Softmax', [g.reshape(x, [n * 2, 2, 6])], { axis: 1 }), [n, 24]),
    [1, 2],
  ],
  [
    'time first, with as many heads as frames',
    (g, x, n) => {
      const rows = g.reshape(g.transpose(g.concat([x, x], 2), [1, 0, 2]), [4 * n, 12]);
      const heads = g.transpose(g.reshape(g.reshape(rows, [4, n, 12]), [4, n * 4, 3]), [1, 0, 2]);
      return g.reshape(heads, [n, 4, 4, 3]);
    },
    [1, 2],
  ],
  [
    'a strided view',
    (g, x, n) => g.gather(g.reshape(x, [-1]), g.constant(tensorOf('int64', [n, 24, 1], range(0, n * 24)))),
    [1, 2],
  ],
  ['an expansion', (g, x, n) => g.expand(g.unsqueeze(x, [1]), [n, 2, 4, 6]), [1, 2]],
  ['a resize', (g, x, n) => g.op('Resize', [x, undefined, undefined, g.ints([n, 4, 9])]), [1, 2]],
  ['a class token', (g, x, n) => g.concat([g.expand(weight(g, [1, 1, 6]), [n, 1, 6]), x], 1), [1, 2]],
  [
    'an initial state',
    (g, x, n) => {
      const inputs = [
        g.transpose(x, [1, 0, 2]),
        weight(g, [1, 2, 6]),
        weight(g, [1, 2, 2]),
        undefined,
        undefined,
        g.filled([1, n, 2], 0.5),
      ];
      return g.op('RNN', inputs, { hidden_size: 2 });
    },
    [1, 2],
  ],
];

test.each(BUILDS)('%s gives what an export for that batch gives', async (_, build, sizes) => {
  const x = new Random(2).tensor([3, 4, 6]);
  const { y } = await runOnStock(exportedAt(3, build), { x });
  for (const size of sizes) {
    expectClose((await runOnStock(writeModel(openBatch(readModel(exportedAt(size, build)))), { x })).y, y);
  }
});

test('an open batch is left as it is', () => {
  const file = loadCase('ordinary/equal-weights').read('model.onnx');
  expect(differentiate(file, { openBatch: true })).toEqual(differentiate(file));
});

test('a model that picks one sample keeps its batch, trains at that size, and says why', async () => {
  const file = exportedAt(1, (g, x) => g.sum(g.mul(g.squeeze(x, [0]), weight(g, [6]))));
  const model = readModel(file);
  expect(() => openBatch(model)).toThrow(FixedBatchError);
  expect(model).toEqual(readModel(file));
  await withTrainer(file, { openBatch: true }, async (trainer) => {
    await trainer.step({ x: new Random(1).tensor([1, 4, 6]) });
    await expect(trainer.step({ x: new Random(1).tensor([2, 4, 6]) })).rejects.toThrow(
      /stays 1, which the 'Squeeze' node/,
    );
  });
});
