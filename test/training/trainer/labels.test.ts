import { describe, expect, test } from 'vitest';
import { convert } from '../../../converters/convert.js';
import { readModel } from '../../../graph/onnx/read.js';
import { tensorOf, zeros } from '../../../graph/tensor/tensor.js';
import type { AttachedLoss } from '../../../training/prepare/attached-losses.js';
import { classLabelsOf } from '../../../training/prepare/losses/class-labels.js';
import { buildModel, classifier, CROSS_ENTROPY, labelledImages, vector, withTrainer } from '../models.js';
import { BAD_LABEL_GRAPH, BAD_LABEL_OPTIONS } from './bad-label.js';

describe('a converted loss of standard nodes', () => {
  const { model } = convert(BAD_LABEL_GRAPH, BAD_LABEL_OPTIONS);

  test('tells its labels', () => {
    expect(classLabelsOf(readModel(model))).toMatchObject([
      { input: 'y', logits: 's', axis: 1, classes: 3, ignored: [] },
    ]);
  });

  test.each([3, 255, -1, NaN])('refuses %d in step and evaluate', async (label) => {
    await withTrainer(model, { loss: 'loss' }, async (trainer) => {
      const feeds = { x: zeros('float32', [2, 4]), y: vector(0, label) };
      const message = `The input 'y' holds ${label} at [1], and a label must lie from 0 to 2: 's' has 3 classes on axis 1.`;
      await expect(trainer.step(feeds)).rejects.toThrow(message);
      await expect(trainer.evaluate(feeds)).rejects.toThrow(message);
      await trainer.evaluate(feeds, ['s']);
      expect(trainer.steps).toBe(0);
    });
  });
});

test.each<[AttachedLoss, number[], number[], string]>([
  [{ ...CROSS_ENTROPY, ignoreLabels: [255, -1] }, [255, -1], [0, -2], 'from 0 to 2, or be 255 or -1'],
  [{ ...CROSS_ENTROPY, labelSmoothing: 0.1, classWeights: [1, 2, 3] }, [0, 2], [0, 3], 'from 0 to 2:'],
  [
    CROSS_ENTROPY,
    [0, 2],
    [0, 1, 2],
    "is [3], and needs an entry for each of the 2 places beside its class axis 1 in 'logits'",
  ],
  [{ type: 'SoftmaxFocalLoss' }, [0, 2], [3, 0], 'holds 3 at [0]'],
  [{ type: 'SigmoidFocalLoss' }, [-1, 3], [4, 0], 'from 0 to 3, or be -1'],
])('%j takes %j and refuses %j', async (loss, good, bad, message) => {
  const { x } = labelledImages(2, 1);
  await withTrainer(classifier(), { loss }, async (trainer) => {
    await trainer.step({ x, labels: vector(...good) });
    await expect(trainer.step({ x, labels: vector(...bad) })).rejects.toThrow(message);
  });
});

test.each(['SoftmaxCrossEntropyLoss', 'NegativeLogLikelihoodLoss'])(
  '%s, where only a run tells the classes',
  async (opType) => {
    const model = buildModel((g) => {
      const x = g.mul(g.input('x', { type: 'float32', dims: ['N', null] }), g.initializer('w', vector(1)));
      g.output(
        g.op(opType, [x, g.input('y', { type: 'int64', dims: ['N'] })], { ignore_index: -100 }),
        'loss',
      );
    });
    await withTrainer(model, {}, async (trainer) => {
      const step = (classes: number, label: number) =>
        trainer.step({ x: zeros('float32', [2, classes]), y: tensorOf('int64', [2], [-100, label]) });
      await expect(step(3, 3)).rejects.toThrow(
        "'y' holds 3 at [1], and a label must lie from 0 to 2, or be -100",
      );
      await step(4, 3);
      await expect(step(4, -1)).rejects.toThrow('from 0 to 3');
    });
  },
);

test('CTC refuses the blank as a label, and a length beyond its frames', async () => {
  const model = buildModel((g) => g.output(g.initializer('x', zeros('float32', [4, 2, 3])), 'y'));
  await withTrainer(
    model,
    { loss: { type: 'CTCLoss', inputLengths: 'n', skipUnaligned: true } },
    async (trainer) => {
      const step = (labels: number[], n: number[]) =>
        trainer.step({ labels: tensorOf('int32', [2, 2], labels), n: vector(...n) });
      await step([-1, 9, 1, 2], [0, 4]);
      await expect(step([1, 2, 1, 0], [4, 4])).rejects.toThrow(
        "'labels' holds 0 at [1,1], and a label must lie from 1 to 2",
      );
      await expect(step([1, 2, 1, 2], [4, 5])).rejects.toThrow(
        "'n' holds 5 at [1], and a length must be a whole number from 0 to 4",
      );
      await expect(step([1, 2, 1, 2], [4])).rejects.toThrow('each of the 2 sequences');
    },
  );
});
