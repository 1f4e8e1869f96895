import { expect, test } from 'vitest';
import { drawLossCurve } from '../../cli/picture/loss-curve.js';
import { Batches } from '../../cli/train/dataset.js';
import { curveOf, emptyHistory, record } from '../../cli/train/history.js';
import { parseLoss } from '../../cli/train/settings.js';
import { range } from '../../graph/shapes/dims.js';
import { tensorOf, toNumbers } from '../../graph/tensor/tensor.js';

test('each epoch deals out distinct samples in a new order, the same for any number of ranks', () => {
  const dataset = {
    path: 'data.npz',
    samples: 23,
    arrays: new Map([['id', tensorOf('int32', [23], range(0, 23))]]),
  };
  const dealt = (size: number) => {
    const order = { samples: 23, batchSize: 5, seed: 1 };
    const ranks = range(0, size).map(
      (rank) => new Batches(dataset, [{ name: 'id', type: 'float32' }], order, { rank, size }),
    );
    return range(0, 8).flatMap((step) => ranks.flatMap((batches) => toNumbers(batches.at(step).id)));
  };
  const [first, second] = [dealt(1).slice(0, 20), dealt(1).slice(20)];
  expect([new Set(first).size, new Set(second).size]).toEqual([20, 20]);
  expect(second).not.toEqual(first);
  expect(dealt(3)).toEqual(dealt(1));
});

test('a long history keeps its shape in bounded space', () => {
  const history = emptyHistory();
  for (let step = 1; step <= 10_001; step++) record(history, step, 2 * step);
  const curve = curveOf(history);
  expect(curve).toHaveLength(1251);
  expect([curve[0], curve[1], curve.at(-1)]).toEqual([
    [4.5, 9],
    [12.5, 25],
    [10_001, 20_002],
  ]);
});

test.each([[[0]], [[3, 3]], [[-1e30, 1e-30, 1e38]]])('the losses %j make a picture', (losses) => {
  const png = Buffer.from(drawLossCurve(losses.map((loss, index) => [index + 1, loss])));
  expect([png.subarray(1, 4).toString(), png.readUInt32BE(16)]).toEqual(['PNG', 900]);
});

test.each([
  ['cls_loss:0', 'cls_loss:0'],
  ['SmoothL1Loss:0', 'SmoothL1Loss:0'],
  ['L1Loss', { type: 'L1Loss' }],
  [
    'NLLLoss:input=495,ignoreLabels=[1,2],labels=y:0',
    { type: 'NLLLoss', input: '495', ignoreLabels: [1, 2], labels: 'y:0' },
  ],
])('--loss %s', (text, loss) => expect(parseLoss(text)).toEqual(loss));
