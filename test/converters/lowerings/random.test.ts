import { describe, expect, it } from 'vitest';
import { convert, type ConvertOptions } from '../../../converters/convert.js';
import { DragonGraph } from '../../../converters/dragon-graph/dragon-graph.js';
import type { DropBlock2dOptions } from '../../../converters/dragon-graph/options.js';
import { createSession } from '../../../custom-ops/node/index.js';
import { ALWAYS_TRAIN } from '../../../graph/metadata/training-info.js';
import { readModel } from '../../../graph/onnx/read.js';
import type { DataType } from '../../../graph/tensor/data-type.js';
import { elementCount, tensorOf, toNumbers, type TensorData } from '../../../graph/tensor/tensor.js';
import type { Tensors } from '../../support/cases.js';
import { expectClose } from '../../support/compare.js';
import { runOnce, runOnStock } from '../../support/run.js';
import { at, generate, inLayout, runOne, sumOver, t, type OneOperator } from './support.js';

const state = (seed: number, step = 0) => ({ random_state: t([seed, step], 'int64') });
const ones = (dims: number[], type: DataType = 'float32') =>
  tensorOf(type, dims, new Array(elementCount(dims)).fill(1));
const mean = (values: number[]) => sumOver(values.length, (i) => values[i]) / values.length;
const droppedShare = (y: TensorData) => mean(toNumbers(y).map((value) => Number(value === 0)));

function dropBlockModel(options: DropBlock2dOptions, more?: ConvertOptions) {
  const net = new DragonGraph('net', { phase: 'train' });
  net.dropBlock2d(net.input('x'), { ...options, name: 'y' });
  return convert(net.toGraphDef(), more).model;
}

const BACKENDS = {
  stock: runOnStock,
  ours: (model: Uint8Array, feeds: Tensors) => runOnce(createSession(model, { intraOpNumThreads: 1 }), feeds),
};

describe.each(Object.entries(BACKENDS))('DropBlock2d on the %s backend', (_, run) => {
  const x = ones([4, 32, 20, 24]);
  const drop = async (options: DropBlock2dOptions, feeds: Tensors = {}) =>
    (await run(dropBlockModel(options), { x, ...state(1), ...feeds })).y;

  it('drops whole squares that lie inside the map', async () => {
    const y = await drop({ blockSize: 4, keepProb: 0.85 });
    const offsets = [0, 1, 2, 3].flatMap((i) => [0, 1, 2, 3].map((j) => [i, j]));
    const corners = generate(y.dims, (n, c, h, w) =>
      Number(offsets.every(([i, j]) => at(y, n, c, h + i, w + j) === 0)),
    );
    const covered = generate(y.dims, (n, c, h, w) =>
      Number(offsets.some(([i, j]) => at(corners, n, c, h - i, w - j))),
    );
    expect(toNumbers(covered)).toContain(1);
    expectClose(
      covered,
      generate(y.dims, (...index) => Number(at(y, ...index) === 0)),
    );
  });

  it.each([1, 0.5])('drops at the rate that alpha %d and keep_prob give', async (alpha) => {
    const gamma = (alpha * 0.2 * 20 * 24) / (9 * 18 * 22);
    const reach = (i: number, size: number) => Math.min(i + 1, size - i, 3);
    const chances = generate([20, 24], (h, w) => 1 - (1 - gamma) ** (reach(h, 20) * reach(w, 24)));
    const share = droppedShare(await drop({ blockSize: 3, keepProb: 0.8, alpha }));
    expect(Math.abs(share - mean(toNumbers(chances)))).toBeLessThan(0.015);
  });

  it('scales what is left by size / kept', async () => {
    const y = await drop({ blockSize: 5, keepProb: 0.7 });
    const scale = 1 / (1 - droppedShare(y));
    expectClose(
      y,
      tensorOf(
        'float32',
        y.dims,
        toNumbers(y).map((value) => value && scale),
      ),
    );
  });

  it('lowers keep_prob from 1 before each run, and stops at its target', async () => {
    for (const [step, keepProb] of [
      [0, 0.875],
      [2, 0.625],
      [3, 0.5],
      [1000, 0.5],
    ]) {
      const scheduled = await drop({ blockSize: 2, keepProb: 0.5, decrement: 0.125 }, state(1, step));
      expectClose(scheduled, await drop({ blockSize: 2, keepProb }, state(1, step)));
    }
  });

  it('draws afresh for each seed, step and channel', async () => {
    const masks = [state(1), state(2), state(1, 1)].map((feeds) => drop({ blockSize: 2 }, feeds));
    const planes = (await Promise.all(masks)).flatMap((y) =>
      [0, 480].map((i) =>
        toNumbers(y)
          .slice(i, i + 480)
          .map(Boolean)
          .join(),
      ),
    );
    expect(new Set(planes).size).toBe(6);
  });

  it('takes keep_prob from a tensor, channels last, and float16', async () => {
    const y = await drop({ blockSize: 3, keepProb: 0.75 });
    expectClose(await drop({ blockSize: 3, keepProb: 'p' }, { p: t(0.75) }), y);
    expectClose(
      await drop({ blockSize: 3, keepProb: 0.75, dataFormat: 'NHWC' }, { x: inLayout(x, 'NHWC') }),
      inLayout(y, 'NHWC'),
    );
    const half = dropBlockModel({ blockSize: 3, keepProb: 0.75 }, { inputs: { x: { type: 'float16' } } });
    const { y: halves } = await run(half, { x: ones([...x.dims], 'float16'), ...state(1) });
    expectClose(halves, tensorOf('float16', y.dims, toNumbers(y)), 'y', 2 ** -10);
  });
});

it('refuses a block that is larger than the map', () => {
  expect(() => dropBlockModel({}, { inputs: { x: { dims: [1, 1, 6, 9] } } })).toThrow(
    /block of 7 is larger than the map \[6,9\]/,
  );
});

it('gives two random operators different masks', async () => {
  const net = new DragonGraph('net', { phase: 'train' });
  net.input('x');
  for (const name of ['a', 'b']) net.dropout('x', { name });
  const { a, b } = await runOnStock(convert(net).model, { x: ones([200]), ...state(1) });
  expect(a.data).not.toEqual(b.data);
});

it("lets an operator's own phase win over the graph's", () => {
  const net = new DragonGraph();
  net.operator('Dropout', [net.input('x')], { phase: 'TRAIN', name: 'always' });
  net.operator('Dropout', ['x'], { phase: 'TEST', name: 'never' });
  for (const phase of ['train', 'test'] as const) {
    const random = readModel(convert(net, { phase }).model).graph.nodes.filter(({ domain }) => domain);
    expect(random).toMatchObject([{ name: 'always/DropBlock2d', doc: ALWAYS_TRAIN }]);
  }
});

describe('other random operators', () => {
  const draw = async (spec: OneOperator, step = 0) =>
    (await runOne({ phase: 'train', ...spec }, state(3, step))).y;
  const levels = (y: TensorData) =>
    [...new Set(toNumbers(y).map((value) => Number(value.toFixed(5))))].sort();

  it.each([
    ['2019', { prob: 0.2 }, [100, 100], 1.25],
    ['2019', { prob: 0.2, scale: 0 }, [10, 10, 10, 10], 1],
    ['2024', { ratio: 0.2 }, [10000], 1.25],
  ] as const)('Dropout %s %j', async (dialect, args, dims, kept) => {
    const y = await draw({
      type: 'Dropout',
      dialect,
      args,
      inputs: { x: ones([...dims]) },
      open: () => true,
    });
    expect(levels(y)).toEqual([0, kept]);
    expect(Math.abs(droppedShare(y) - 0.2)).toBeLessThan(0.015);
  });

  it("2024's DropBlock shares one mask among the channels of a sample", async () => {
    const args = { ratio: 0.2, block_size: 2 };
    const y = await draw({ type: 'DropBlock', dialect: '2024', args, inputs: { x: ones([1, 2, 12, 12]) } });
    expect(levels(y)).toEqual([0, 1.25]);
    expect(y.data.slice(0, 144)).toEqual(y.data.slice(144));
  });

  it('DropPath drops whole samples, on its schedule', async () => {
    const y = await draw(
      { type: 'DropPath', args: { prob: 0.9, increment: 0.25 }, inputs: { x: ones([4000, 2]) } },
      1,
    );
    expect(levels(y)).toEqual([0, 2]);
    expectClose(
      y,
      generate(y.dims, (n) => at(y, n, 0)!),
    );
    expect(Math.abs(droppedShare(y) - 0.5)).toBeLessThan(0.03);
  });

  it.each([
    ['RandomUniform', { low: 1, high: 4 }, 2.5, 0.75],
    ['RandomNormal', { mean: 1, std: 2 }, 1, 4],
  ])('%s has its mean and variance', async (type, args, centre, variance) => {
    const values = toNumbers(await draw({ type, dialect: '2024', args: { ...args, dims: [200, 200] } }));
    expect(mean(values)).toBeCloseTo(centre, 1);
    expect(mean(values.map((value) => (value - centre) ** 2)) / variance).toBeCloseTo(1, 1);
  });

  it('Multinomial samples by the softmax', async () => {
    const inputs = { x: t([[0, -Infinity, Math.log(3)]]) };
    const y = await draw({ type: 'Multinomial', dialect: '2024', args: { sample_size: 5000 }, inputs });
    expect([y.type, y.dims, levels(y)]).toEqual(['int64', [1, 5000], [0, 2]]);
    expect(droppedShare(y)).toBeCloseTo(0.25, 1);
  });
});
