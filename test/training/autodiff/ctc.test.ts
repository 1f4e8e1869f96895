import { expect, test } from 'vitest';
import { ctcLoss, ctcLossGrad } from '../../../custom-ops/definitions/index.js';
import { tensorOf, toNumbers, type TensorData } from '../../../graph/tensor/tensor.js';
import { expectClose } from '../../support/compare.js';
import { Random } from '../../support/random.js';
import { runOnStock } from '../../support/run.js';
import { singleOpModel } from '../../support/single-op.js';

async function run(x: TensorData, rows: number[][], from_logits = 1) {
  const inputs = {
    dy: tensorOf('float32', [], [1]),
    x,
    labels: tensorOf('int32', [rows.length, rows[0]?.length ?? 2], rows.flat()),
  };
  const attributes = { blank_first: 1, padding_mask: -1, from_logits };
  const { loss } = await runOnStock(singleOpModel(ctcLoss, inputs, attributes), inputs);
  const results = await runOnStock(singleOpModel(ctcLossGrad, inputs, attributes), inputs);
  expect(toNumbers(results.loss)).toEqual(toNumbers(loss));
  return { loss: toNumbers(loss)[0], dx: results.dx };
}

function logChoose(n: number, k: number): number {
  return k === 0 ? 0 : Math.log(n / k) + logChoose(n - 1, k - 1);
}

test('a long sequence has the loss and the gradient that counting its alignments gives', async () => {
  const [frames, classes, length] = [2000, 5, 100];
  const text = Array.from({ length }, (_, i) => 1 + (i % 4));
  const { loss, dx } = await run(
    tensorOf('float32', [frames, 1, classes], new Array(frames * classes).fill(0)),
    [text],
  );
  const alignments = (t: number) => logChoose(t + length, 2 * length);
  expect(loss / (frames * Math.log(classes) - alignments(frames))).toBeCloseTo(1, 5);
  const startsBlank = Math.exp(alignments(frames - 1) - alignments(frames));
  const first = [0.2 - startsBlank, 0.2 - (1 - startsBlank), 0.2, 0.2, 0.2];
  expectClose(tensorOf('float32', [5], toNumbers(dx).slice(0, 5)), tensorOf('float32', [5], first));
});

test('a sequence that cannot be aligned has an infinite loss, and leaves the others their gradient', async () => {
  const x = new Random(1).tensor([2, 2, 3]);
  const { loss, dx } = await run(x, [
    [1, 1],
    [2, -1],
  ]);
  const feasible = await run(x, [
    [1, 2],
    [2, -1],
  ]);
  expect(loss).toBe(Infinity);
  expect(toNumbers(dx)).toEqual(toNumbers(feasible.dx).map((value, i) => (i % 6 < 3 ? 0 : value)));
});

test('a probability of 0 has a finite gradient', async () => {
  const { loss, dx } = await run(tensorOf('float32', [2, 1, 2], [0, 1, 0.5, 0.5]), [[1]], 0);
  expect(loss).toBeCloseTo(0);
  expectClose(dx, tensorOf('float32', [2, 1, 2], [-0.5, -1, -1, -1]));
});

test.each([0, 3, -2])('the bad label %i gives NaN', async (label) => {
  const { loss, dx } = await run(new Random(2).tensor([4, 1, 3]), [[1, label]]);
  expect([loss, ...toNumbers(dx)].every(Number.isNaN)).toBe(true);
});

test('no frames, no labels and no sequences all work', async () => {
  const random = new Random(3);
  expect((await run(random.tensor([0, 1, 3]), [[-1]])).loss).toBeCloseTo(0);
  expect((await run(random.tensor([0, 1, 3]), [[1]])).loss).toBe(Infinity);
  expect((await run(tensorOf('float32', [2, 1, 2], [0.5, 0.5, 0.25, 0.75]), [[]], 0)).loss).toBeCloseTo(
    Math.log(8),
  );
  expect((await run(random.tensor([4, 0, 3]), [])).loss).toBeCloseTo(0);
});
