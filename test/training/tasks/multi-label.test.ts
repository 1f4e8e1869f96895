import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import type { MultiLabelDataset } from '../../../data/dataset.js';
import { labelFigures } from '../../../data/metrics/labels.js';
import { readModel } from '../../../graph/onnx/read.js';
import { range } from '../../../graph/shapes/dims.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { arrayDataset } from '../../../node.js';
import { temporaryFolder } from '../../custom-ops/node/helpers.js';
import { COLORS, writeInto } from '../../support/pictures.js';
import { judge, requiresPython } from '../../support/python.js';
import { Random } from '../../support/random.js';
import { numbers, withTrainer } from '../models.js';
import { colorModel, flat, floats, mean, near, rowModel, sigmoid, withPredictor } from './support.js';

const LOGITS = [2, -1, 0.5, 1, 3, -2, -1, 0.25, -3];
const TARGETS = [1, 0, 0, 0, 1, 0, 1, 1, 0];
const arrays = (targets = TARGETS) =>
  arrayDataset({ x: floats([3, 3], ...LOGITS), labels: tensorOf('int8', [3, targets.length / 3], targets) });
const lossOf = (logits: number[], targets: number[]) =>
  mean(logits.map((logit, i) => -Math.log(sigmoid(targets[i] ? logit : -logit))));

describe('rows of 0 and 1', () => {
  it.each(['N', 2])('make a model with a batch of %s one of several labels', async (batch) => {
    expect(
      await withPredictor(
        rowModel((g, x) => g.output(g.reshape(x, [batch === 2 ? 2 : -1, 3])), batch),
        {},
        (predictor) => predictor.score(arrays(), { batchSize: 2 }),
      ),
    ).toEqual({
      samples: 3,
      loss: expect.closeTo(lossOf(LOGITS, TARGETS), 5),
      mAP: expect.closeTo(11 / 12),
      classes: [
        { name: '0', AP: expect.closeTo(5 / 6), samples: 2, precision: 0.5, recall: 0.5 },
        { name: '1', AP: 1, samples: 2, precision: 1, recall: 1 },
        { name: '2', AP: -1, samples: 0, precision: 0, recall: 0 },
      ],
    });
  });

  it('train by the sigmoid cross entropy, and are validated by mAP', () =>
    withTrainer(rowModel(), { data: arrays() }, async (trainer) => {
      const { loss, best } = await trainer.fit(arrays(), { validation: arrays() });
      expect([trainer.task, loss, best]).toMatchObject([
        'multi-label',
        expect.closeTo(lossOf(LOGITS, TARGETS), 5),
        { metric: 'mAP' },
      ]);
    }));

  it('are each counted once by a Trainer whose batch stays fixed at 2', () =>
    withTrainer(rowModel(undefined, 2), { data: arrays() }, async (trainer) =>
      expect(await trainer.score(arrays())).toMatchObject({
        loss: expect.closeTo(lossOf(LOGITS, TARGETS), 5),
        mAP: expect.closeTo(11 / 12),
      }),
    ));

  it('train by the focal loss too', () =>
    withTrainer(
      rowModel(),
      { data: arrays(), loss: { type: 'SigmoidFocalLoss', gamma: 0, alpha: 0.5 } },
      async (trainer) =>
        expect((await trainer.score(arrays())).loss).toBeCloseTo((0.5 * 9 * lossOf(LOGITS, TARGETS)) / 4, 5),
    ));

  it.each([
    [TARGETS.with(4, 2), /holds the label 2/],
    [TARGETS.slice(3), /2 labels for each sample, and the model 3.*--classes 2/],
  ])('are refused as %j', (targets, message) =>
    expect(
      withPredictor(rowModel(), { task: 'multi-label' }, (predictor) => predictor.score(arrays(targets))),
    ).rejects.toThrow(message),
  );
});

it("the focal loss's class numbers count from 1, with 0 for none", () => {
  const data = arrayDataset({ x: floats([3, 3], ...LOGITS), labels: tensorOf('int32', [3], [1, 2, 0]) });
  return withTrainer(rowModel(), { data, loss: { type: 'SigmoidFocalLoss' } }, async (trainer) =>
    expect((await trainer.score(data)).classes).toMatchObject([
      { samples: 1, AP: 1 },
      { samples: 1, AP: 1 },
      { samples: 0 },
    ]),
  );
});

describe('pictures', () => {
  const yellow = flat(255, 255, 0);
  const data: MultiLabelDataset = {
    kind: 'labels',
    name: 'tags',
    classes: ['blue', 'red', 'green'],
    samples: [
      { picture: yellow, labels: [1, 2] },
      { picture: flat(0, 0, 0), labels: [] },
    ],
  };

  it("have their labels matched to the model's by name", async () => {
    const { loss } = await withPredictor(colorModel(), { classes: COLORS }, (predictor) =>
      predictor.score(data),
    );
    expect(loss).toBeCloseTo(lossOf([1, 1, 0, 0, 0, 0], [1, 1, 0, 0, 0, 0]), 5);
  });

  it('turn a classifier, with its softmax and its loss, into a model with a sigmoid for each label', async () => {
    const classifier = colorModel((g, logits) => {
      g.output(g.op('Softmax', [logits]), 'y');
      g.output(
        g.op('SoftmaxCrossEntropyLoss', [logits, g.input('label', { type: 'int64', dims: ['N'] })]),
        'loss',
      );
    });
    const model = await withTrainer(classifier, { data, classes: COLORS }, async (trainer) => {
      expect(numbers((await trainer.evaluate({ x: floats([1, 3, 1, 1], 1, 2, 3) }, ['y'])).y)).toEqual(
        near([1, 2, 3].map(sigmoid)),
      );
      return trainer.export();
    });
    expect(readModel(model).graph.inputs.map(({ name }) => name)).toEqual(['x']);
    expect(await withPredictor(model, {}, (predictor) => predictor.predict([yellow]))).toEqual([
      [1, 1, 0].map((logit, label) => ({
        label,
        name: COLORS[label],
        score: expect.closeTo(sigmoid(logit), 5),
      })),
    ]);
  });
});

it('an ignored target counts for nothing', () =>
  expect(labelFigures([3, 2, 1], [-1, 1, 0], 1).classes).toEqual([
    { name: '0', AP: 1, samples: 1, precision: 0.5, recall: 1 },
  ]));

describe('mAP', () => {
  requiresPython('sklearn');
  const folder = temporaryFolder();

  it("is scikit-learn's, with ties", async () => {
    const random = new Random(1);
    const targets = range(0, 200).map(() =>
      range(0, 3).map((label) => Number(random.uniform() < 0.1 + 0.3 * label)),
    );
    const scores = targets.map((row) => row.map((target) => random.int(-3, 3) + 2 * target));
    const data = arrayDataset({
      x: floats([200, 3], ...scores.flat()),
      labels: floats([200, 3], ...targets.flat()),
    });
    const { mAP, classes } = await withPredictor(rowModel(), {}, (predictor) => predictor.score(data));
    const file = writeInto(join(folder, 'labels.json'), JSON.stringify({ targets, scores }));
    const expected = JSON.parse(await judge('sklearn_metrics.py', file));
    expect([mAP, ...classes!.map(({ AP }) => AP)]).toEqual(near([expected.mAP, ...expected.AP], 10));
  });
});
