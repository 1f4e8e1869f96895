// Class weights in the focal losses and the sigmoid cross entropy, against their formulas.
import { expect, it } from 'vitest';
import { parseLoss } from '../../../cli/train/settings.js';
import { range } from '../../../graph/shapes/dims.js';
import { Random } from '../../support/random.js';
import { buildModel, descentOf, numbers, withTrainer } from '../models.js';
import { crossEntropy, floats, near, sigmoid } from '../tasks/support.js';

const WEIGHTS = [0.5, 0, 3];
const logits = new Random(1).tensor([2, 3, 2]);
const model = buildModel((g) => g.output(g.op('Identity', [g.initializer('x', logits)]), 'logits'));
const sum = (values: number[]) => values.reduce((a, b) => a + b, 0);
const classAt = (at: number) => Math.floor(at / 2) % 3;
const placeAt = (at: number) => 2 * Math.floor(at / 6) + (at % 2);

function sigmoidFocal(x: number, isPositive: boolean): number {
  const p = sigmoid(isPositive ? x : -x);
  return -(isPositive ? 0.25 : 0.75) * (1 - p) ** 2 * Math.log(p);
}

const ROWS = [1, 0, 0, 0, -1, 1, 1, 1, 0, 1, 0, 0];
const CASES: [string, number[], (x: number[], labels: number[]) => number][] = [
  [
    'SoftmaxFocalLoss:ignoreLabels=[255]',
    [0, 2, 255, 1],
    (x, labels) =>
      sum(
        [0, 1, 3].map((place) => {
          const loss = crossEntropy(
            x.filter((_, at) => placeAt(at) === place),
            labels[place],
          );
          return (
            WEIGHTS[labels[place]] * (labels[place] > 0 ? 0.25 : 0.75) * (1 - Math.exp(-loss)) ** 2 * loss
          );
        }),
      ) / 3,
  ],
  [
    'SigmoidFocalLoss:gamma=2',
    [0, 3, -1, 1],
    (x, labels) =>
      sum(
        x.map((logit, at) =>
          placeAt(at) === 2
            ? 0
            : WEIGHTS[classAt(at)] * sigmoidFocal(logit, labels[placeAt(at)] === classAt(at) + 1),
        ),
      ) / 2,
  ],
  [
    'SigmoidFocalLoss:multiLabel=true',
    ROWS,
    (x, labels) =>
      sum(
        x.map((logit, at) =>
          labels[at] < 0 ? 0 : WEIGHTS[classAt(at)] * sigmoidFocal(logit, labels[at] === 1),
        ),
      ) / 5,
  ],
  [
    'SigmoidCrossEntropy:reduction=valid',
    ROWS,
    (x, labels) =>
      sum(
        x.map((logit, at) =>
          labels[at] < 0 ? 0 : -WEIGHTS[classAt(at)] * Math.log(sigmoid(labels[at] ? logit : -logit)),
        ),
      ) / 11,
  ],
];

it.each(CASES)('%s has the value and the gradient of its formula', (spec, labels, formula) => {
  const options = {
    loss: parseLoss(`${spec},classWeights=[${WEIGHTS}]`),
    wrt: ['x'],
    optimizer: { type: 'sgd', learningRate: 1 },
  } as const;
  return withTrainer(model, options, async (trainer) => {
    const x = numbers(logits);
    const { loss } = await trainer.step({
      labels: floats(labels.length === 4 ? [2, 2] : [2, 3, 2], ...labels),
    });
    const slopes = range(0, 12).map(
      (at) => (formula(x.with(at, x[at] + 1e-6), labels) - formula(x.with(at, x[at] - 1e-6), labels)) / 2e-6,
    );
    expect([loss, ...numbers(descentOf(logits, (await trainer.parameters()).x))]).toEqual(
      near([formula(x, labels), ...slopes]),
    );
  });
});

it.each(['SoftmaxFocalLoss', 'SigmoidFocalLoss', 'SigmoidCrossEntropy'])(
  '%s needs a weight for each class',
  (type) =>
    expect(
      withTrainer(model, { loss: parseLoss(`${type}:classWeights=[1,9]`) }, async () => {}),
    ).rejects.toThrow(/has 2 weights, and 'logits' has 3 classes/),
);
