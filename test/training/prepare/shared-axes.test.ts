import { expect, test } from 'vitest';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Dim, Value } from '../../../graph/model.js';
import { readModel } from '../../../graph/onnx/read.js';
import { withDistinctAxes } from '../../../training/prepare/shared-axes.js';
import { Random } from '../../support/random.js';
import { buildModel, vector, withTrainer } from '../models.js';

function modelOf(inputs: Record<string, Dim[]>, terms: (g: GraphBuilder, ...inputs: Value[]) => Value[]) {
  return buildModel((g) => {
    const values = Object.entries(inputs).map(([name, dims]) => g.input(name, { type: 'float32', dims }));
    const total = terms(g, ...values)
      .map((term) => g.sum(term))
      .reduce((a, b) => g.add(a, b));
    g.output(g.sum(g.mul(total, g.initializer('w', vector(1, 2)))), 'loss');
  });
}

const axesOf = (model: Uint8Array) =>
  withDistinctAxes(readModel(model).graph).map(({ dims }) => dims!.join());

const TOKENS = ['batch', 'sequence'];
const TRANSLATOR = modelOf(
  { source: TOKENS, target: TOKENS, source_mask: TOKENS, target_mask: TOKENS },
  (g, source, target, sourceMask, targetMask) => [
    g.op('MatMul', [
      g.unsqueeze(g.mul(target, targetMask), [2]),
      g.unsqueeze(g.mul(source, sourceMask), [1]),
    ]),
  ],
);

test('tokens keep the length of their mask, and a source and a target get their own', () => {
  expect(axesOf(TRANSLATOR)).toEqual([
    'batch,sequence',
    'batch,sequence_1',
    'batch,sequence',
    'batch,sequence_1',
  ]);
});

test('two axes that meet only a third keep one name', () => {
  const model = modelOf({ a: ['n'], b: ['n'], c: ['n'], d: ['n'] }, (g, a, b, c, d) => [
    g.add(a, c),
    g.add(b, c),
    d,
  ]);
  expect(axesOf(model)).toEqual(['n', 'n', 'n', 'n_3']);
});

test('the two sides of one picture are parted', () => {
  expect(axesOf(modelOf({ x: ['side', 'side'] }, (_, x) => [x]))).toEqual(['side,side_1']);
});

test('a step refuses unequal sizes only where it relies on the name', async () => {
  const random = new Random(1);
  const feeds = (...lengths: number[]) =>
    Object.fromEntries(
      ['source', 'target', 'source_mask', 'target_mask'].map((name, i) => [
        name,
        random.tensor([2, lengths[i]], 'float32', () => 1),
      ]),
    );
  await withTrainer(TRANSLATOR, {}, async (trainer) => {
    expect(trainer.inputs.map(({ dims }) => dims)).toEqual([TOKENS, TOKENS, TOKENS, TOKENS]);
    await expect(trainer.step(feeds(3, 5, 3, 1))).rejects.toThrow(
      "axis 1 of 'target' has 5 elements and axis 1 of 'target_mask' has 1",
    );
    expect((await trainer.step(feeds(3, 5, 3, 5))).loss).toBe(2 * 3 * 5 * (1 + 2));
  });
});
