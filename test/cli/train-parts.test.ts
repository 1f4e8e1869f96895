import { expect, test } from 'vitest';
import { drawLossCurve } from '../../cli/picture/loss-curve.js';
import { formatTimeLeft } from '../../cli/progress-bar.js';
import { parseLoss } from '../../cli/train/settings.js';
import { pointsOf, emptyCurve, record } from '../../training/trainer/fit/loss-curve.js';

test('a long history keeps its shape in bounded space', () => {
  const history = emptyCurve();
  for (let step = 1; step <= 10_001; step++) record(history, step, 2 * step);
  const curve = pointsOf(history);
  expect(curve).toHaveLength(1251);
  expect([curve[0], curve[1], curve.at(-1)]).toEqual([
    [4.5, 9],
    [12.5, 25],
    [10_001, 20_002],
  ]);
});

test.each([[[0]], [[3, 3]], [[-1e30, 1e-30, 1e38]]])('the losses %j make a picture', async (losses) => {
  const png = Buffer.from(
    await drawLossCurve(
      losses.map((loss, index) => [index + 1, loss]),
      [{ step: 1, metric: 'loss', value: losses[0] }],
    ),
  );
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

test.each([
  ['0', 'estimating the time'],
  [0, '0s'],
  [119, '1m59s'],
  [7199, '1h59m'],
])('the time left %j reads %s', (seconds, text) => expect(formatTimeLeft(seconds)).toBe(text));
