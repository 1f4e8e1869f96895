import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { tensorOf, zeros } from '../../../graph/tensor/tensor.js';
import type { AttachedLoss } from '../../../training/prepare/attached-losses.js';
import { Trainer } from '../../../training/trainer/node-trainer.js';
import { temporaryFolder } from '../../custom-ops/node/helpers.js';
import { readTensorJson, type Tensors } from '../../support/cases.js';
import { expectClose } from '../../support/compare.js';
import { judge, requiresPython } from '../../support/python.js';
import { Random } from '../../support/random.js';
import { STOCK, TrainerOn } from '../backends.js';
import { buildModel, CROSS_ENTROPY, descentOf, vector, withTrainer } from '../models.js';

const folder = temporaryFolder();

describe("PyTorch's value and gradient", () => {
  const present = requiresPython('torch');
  let cases: Record<string, Tensors>;
  beforeAll(async () => {
    if (!present) return;
    writeFileSync(join(folder, 'cases.json'), await judge('soft_losses.py'));
    cases = readTensorJson(join(folder, 'cases.json'));
  }, 60_000);

  const soft = { classWeights: [0.01, 0, 0.05], labelSmoothing: 0.2 };
  const sparse = { ...soft, ignoreLabels: [255] };
  const ctc = { type: 'CTCLoss', inputLengths: 'lengths' } as const;
  test.each<[string, AttachedLoss, string?]>([
    ['sparse', { ...CROSS_ENTROPY, ...sparse }],
    ['sparse', { type: 'NLLLoss', axis: -2, ...sparse }, 'LogSoftmax'],
    ['sparse sum', { ...CROSS_ENTROPY, ...sparse, reduction: 'sum' }],
    ['dense', { type: 'SoftmaxCrossEntropy', ...soft }],
    ['binary', { type: 'SigmoidCrossEntropy', labelSmoothing: 0.2 }],
    ['lengths', ctc],
    ['lengths', ctc, 'Softmax'],
    ['lengths', { ...ctc, useSoftmax: false }, 'Softmax'],
    ['unaligned', { ...ctc, skipUnaligned: true, blankFirst: false }],
  ])('%s: %j %s', async (name, loss, last = 'Identity') => {
    const { x, loss: value, gradient, ...feeds } = cases[name];
    const axis = last === 'Identity' ? undefined : last === 'Softmax' ? 2 : 1;
    const model = buildModel((g) => g.output(g.op(last, [g.initializer('x', x)], { axis }), 'y'));
    const options = { loss, optimizer: { type: 'sgd', learningRate: 1 } } as const;
    for (const trainer of [
      await Trainer.create(model, options),
      await TrainerOn.create(STOCK, model, options),
    ]) {
      expectClose(tensorOf('float32', [], [(await trainer.step(feeds)).loss]), value);
      expectClose(descentOf(x, (await trainer.parameters()).x), gradient);
      await trainer.release();
    }
  });
});

test('CTC without lengths skips a string that is too long, and otherwise refuses the step', async () => {
  const model = buildModel((g) => g.output(g.initializer('x', zeros('float32', [2, 2, 2])), 'y'));
  const labels = tensorOf('int32', [2, 2], [1, 1, 1, -1]);
  const step = (skipUnaligned: boolean) =>
    withTrainer(model, { loss: { type: 'CTCLoss', skipUnaligned } }, (trainer) => trainer.step({ labels }));
  expect((await step(true)).loss).toBeCloseTo(-Math.log(3 / 4), 5);
  await expect(step(false)).rejects.toThrow('is Infinity');
});

describe('a loss whose input names an activation', () => {
  const logits = new Random(1).tensor([2, 3]);
  const lossOf = (
    loss: AttachedLoss,
    labels: Tensors[string],
    finish: (g: GraphBuilder, x: Value) => Value,
  ) =>
    withTrainer(
      buildModel((g) => g.output(finish(g, g.initializer('logits', logits)), 'y')),
      { loss: { ...loss, input: 'y' } },
      async (trainer) => (await trainer.step({ labels })).loss,
    );

  test.each<[AttachedLoss, string, number[]]>([
    [CROSS_ENTROPY, 'Softmax', [0, 2]],
    [{ type: 'SoftmaxFocalLoss' }, 'Softmax', [1, 2]],
    [{ type: 'SigmoidFocalLoss' }, 'Sigmoid', [1, 3]],
    [{ type: 'SigmoidCrossEntropy' }, 'Sigmoid', [0, 1, 1, 0, 0, 1]],
  ])('%j applies %s once', async (loss, activation, values) => {
    const labels = vector(...values);
    const expected = await lossOf(loss, labels, (_, x) => x);
    expect(await lossOf(loss, labels, (g, x) => g.op(activation, [x]))).toBe(expected);
    const rearranged = (g: GraphBuilder, x: Value) =>
      g.concat(
        [0, 1].map((row) => g.reshape(g.op(activation, [g.gather(x, row)]), [1, 3])),
        0,
      );
    expect(await lossOf(loss, labels, rearranged)).toBe(expected);
  });

  test.each<[AttachedLoss, string]>([
    [{ ...CROSS_ENTROPY, axis: 0 }, 'has them on axis -1'],
    [
      { type: 'SoftmaxCrossEntropy', axis: 2 },
      "loss.axis 2 is out of range for 'y', which is [2,3]. Use an axis from -2 to 1",
    ],
    [{ ...CROSS_ENTROPY, classWeights: [1, 2] }, "has 2 weights, and 'y' has 3 classes"],
    [{ type: 'CTCLoss' }, "[frames, batch, classes], and 'y' is [2,3]"],
  ])('%j is refused', async (loss, message) => {
    await expect(lossOf(loss, vector(0, 0), (g, x) => g.op('Softmax', [x]))).rejects.toThrow(message);
  });
});
