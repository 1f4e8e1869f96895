import { describe, expect, it } from 'vitest';
import * as ops from '../../../custom-ops/definitions/index.js';
import { tensorOf, toNumbers, zeros } from '../../../graph/tensor/tensor.js';
import { expectClose } from '../../support/compare.js';
import { Random } from '../../support/random.js';
import { runOnStock } from '../../support/run.js';
import { singleOpModel } from '../../support/single-op.js';

const run = (op, inputs, attributes) => runOnStock(singleOpModel(op, inputs, attributes), inputs);
const scalar = (value) => tensorOf('float32', [], [value]);
const vector = (...values) => tensorOf('float32', [values.length], values);
const { Reduction } = ops;

const sigmoid = { axis: 1, alpha: 0.25, gamma: 2, start_index: 1, background_label: 0, ignore_negative: 0 };
const softmax = { axis: -1, alpha: 0.25, gamma: 0.5, neg_id: 0, ignore_labels: [] };

describe('loss functions', () => {
  const random = new Random(1);
  const x = random.tensor([3, 4]);
  const labels = tensorOf('int64', [3], [0, 3, 1]);
  const weights = { target: random.tensor([12]), inside: random.tensor([3, 4]), outside: vector(2) };
  const losses = [
    [ops.smoothL1Loss, ops.smoothL1LossGrad, weights, { beta: 0.7 }],
    [ops.sigmoidFocalLoss, ops.sigmoidFocalLossGrad, { labels }, sigmoid],
    [ops.softmaxFocalLoss, ops.softmaxFocalLossGrad, { labels }, softmax],
  ].map(([forward, gradient, rest, attributes]) => ({
    name: forward.key,
    forward,
    gradient,
    rest,
    attributes,
  }));

  it.each(losses)(
    '$name has the gradient of its finite differences',
    async ({ forward, gradient, rest, attributes }) => {
      const mean = { ...attributes, reduction: Reduction.mean };
      const lossAt = async (i, by) => {
        const moved = tensorOf('float32', x.dims, toNumbers(x).with(i, x.data[i] + by));
        return (await run(forward, { x: moved, ...rest }, mean)).loss.data[0];
      };
      const slopes = [];
      for (let i = 0; i < 12; i++)
        slopes.push((3 * ((await lossAt(i, 0.01)) - (await lossAt(i, -0.01)))) / 0.02);
      const { dx, loss } = await run(gradient, { dy: scalar(3), x, ...rest }, mean);
      expectClose(dx, tensorOf('float32', x.dims, slopes), 'dx', 2e-3);
      expectClose(loss, scalar(await lossAt(0, 0)));
    },
  );

  it.each(losses)('$name of an empty batch is zero', async ({ gradient, rest, attributes }) => {
    const empty = Object.fromEntries(
      Object.entries(rest).map(([name, { type }]) => [name, zeros(type, [0])]),
    );
    const inputs = { dy: scalar(1), x: zeros('float32', [0, 4]), ...empty };
    const { dx, loss } = await run(gradient, inputs, { ...attributes, reduction: Reduction.batch });
    expect([dx.dims, toNumbers(loss)]).toEqual([[0, 4], [0]]);
  });

  it.each(losses.slice(1))('$name is NaN at a bad label only', async ({ forward, attributes }) => {
    const { loss } = await run(
      forward,
      { x, labels: vector(1, 9, NaN) },
      { ...attributes, reduction: Reduction.none },
    );
    const perRow = loss.data.length / 3;
    expect(toNumbers(loss).map(Number.isNaN)).toEqual(
      [false, true, true].flatMap((bad) => Array(perRow).fill(bad)),
    );
  });
});

describe('the DropBlock2d function', () => {
  const mix = (h) => {
    h = Math.imul(h ^ (h >>> 16), 0x21f0aaad);
    h = Math.imul(h ^ (h >>> 15), 0x735a2d97);
    return (h ^ (h >>> 15)) >>> 0;
  };
  const attributes = {
    block_size: 3,
    alpha: 1,
    decrement: 0,
    channels_last: 0,
    scale_by_count: 0,
    stream: 5,
  };
  const inputsFor = (dims, type = 'float32') => ({
    x: new Random(0).tensor(dims, type, () => 1),
    keep_prob: scalar(0.5),
    random_state: tensorOf('int64', [2], [-7, 11]),
  });

  it.each([0, 1])('draws the documented mask with channels_last %i', async (channels_last) => {
    const dims = channels_last ? [2, 6, 7, 3] : [2, 3, 6, 7];
    const key = mix(mix(mix(mix(-7 ^ 0x9e3779b9) ^ -1) ^ 11) ^ 5);
    const expected = Array(252).fill(2);
    for (let index = 0; index < 6 * 4 * 5; index++) {
      if ((mix(mix(index) ^ key) >>> 8) / 2 ** 24 >= (0.5 * 42) / (9 * 20)) continue;
      const [n, c, row, column] = [index / 60, (index / 20) % 3, (index / 5) % 4, index % 5].map(Math.floor);
      for (let i = 0; i < 9; i++) {
        const place = (row + Math.floor(i / 3)) * 7 + column + (i % 3);
        expected[channels_last ? (n * 42 + place) * 3 + c : (n * 3 + c) * 42 + place] = 0;
      }
    }
    expect(expected).toContain(0);
    const { y } = await run(ops.dropBlock2d, inputsFor(dims, 'float16'), { ...attributes, channels_last });
    expectClose(y, tensorOf('float16', dims, expected), 'y', 0);
  });

  it('takes an empty batch, and refuses a block larger than the map', async () => {
    expect((await run(ops.dropBlock2d, inputsFor([0, 2, 4, 4]), attributes)).y.dims).toEqual([0, 2, 4, 4]);
    await expect(run(ops.dropBlock2d, inputsFor([1, 1, 2, 9]), attributes)).rejects.toThrow(
      /block_size_must_fit/,
    );
  });
});

describe('the SyncBatchNorm function', () => {
  const attributes = { axis: 1, epsilon: 0, momentum: 0.75, synchronize: 0, ranks: [] };
  const parameters = { scale: vector(2), bias: vector(1), running_mean: vector(4), running_var: vector(8) };

  it('keeps the part of the mean that float32 drops', async () => {
    const x = tensorOf('float32', [2, 1], [2 ** 23, 2 ** 23 + 1]);
    const { y, running_var_next, statistics } = await run(
      ops.syncBatchNorm,
      { x, ...parameters },
      attributes,
    );
    expect([y, running_var_next, statistics].map(toNumbers)).toEqual([
      [-1, 3],
      [6.0625],
      [2 ** 23, 0.5, 2, 2],
    ]);
    const { dscale, dbias } = await run(
      ops.syncBatchNormGrad,
      { dy: y, x, scale: vector(2), statistics },
      attributes,
    );
    expect([dscale, dbias].map(toNumbers)).toEqual([[4], [2]]);
  });

  it('leaves the running statistics alone on an empty batch', async () => {
    const inputs = { x: zeros('float16', [0, 1, 3]), ...parameters };
    const results = await run(ops.syncBatchNorm, inputs, { ...attributes, epsilon: 1e-5 });
    expect([results.running_mean_next, results.running_var_next].map(toNumbers)).toEqual([[4], [8]]);
  });
});

it('sums a million terms accurately in float32', async () => {
  const x = new Random(0).tensor([1_000_001, 1], 'float32', () => 0.6);
  const inputs = { x, target: zeros('float32', x.dims), inside: scalar(1), outside: scalar(1) };
  const { loss } = await run(ops.smoothL1Loss, inputs, { beta: 1, reduction: Reduction.mean });
  expectClose(loss, scalar(0.18), 'loss', 1e-6);
});
