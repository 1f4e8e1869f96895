// Gradients that finite differences cannot judge: beside an infinite slope, and straight through a rounding.
import { describe, expect, test } from 'vitest';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { tensorOf, toNumbers } from '../../../graph/tensor/tensor.js';
import { differentiate } from '../../../training/autodiff/differentiate.js';
import { runOnStock } from '../../support/run.js';
import { modelFor } from './finite-differences.js';

type Build = (g: GraphBuilder, x: Value) => Value;

async function slopes(values: number[], build: Build, dims = [1, 1, values.length]): Promise<number[]> {
  const inputs = { x: tensorOf('float32', dims, values) };
  const model = modelFor({ inputs, build: (g, { x }) => g.sum(build(g, x)) });
  const { x_grad } = await runOnStock(differentiate(model, { wrt: 'x' }), inputs);
  return toNumbers(x_grad).map((slope) => Math.round(slope * 1e5) / 1e5 + 0);
}

describe('the infinite slope of a root at 0 stops where a function is flat', () => {
  const pool = { kernel_shape: [2], strides: [2] };
  test.each<[string, Build, number[]]>([
    ['Relu', (g, x) => g.relu(x), [0, 0, 0.5, 0.25]],
    ['ThresholdedRelu', (g, x) => g.op('ThresholdedRelu', [x], { alpha: 0.5 }), [0, 0, 0.5, 0.25]],
    ['Clip', (g, x) => g.op('Clip', [x, g.scalar(0)]), [0, 0, 0.5, 0.25]],
    ['ReLU6', (g, x) => g.op('Clip', [x, g.scalar(0), g.scalar(6)]), [0, 0, 0.5, 0.25]],
    ['Max', (g, x) => g.max(x, 0), [0, 0, 0.5, 0.25]],
    ['Max, as the last operand', (g, x) => g.max(0, x), [0, 0, 0.5, 0.25]],
    ['HardSigmoid', (g, x) => g.op('HardSigmoid', [x], { alpha: 0.25, beta: 0 }), [0, 0, 0.25, 0]],
    ['HardSwish', (g, x) => g.op('HardSwish', [g.mul(x, 4)]), [0, 0, 1, 0.5]],
    ['Relu, then MaxPool', (g, x) => g.op('MaxPool', [g.relu(x)], pool), [0, 0, 0, 0.25]],
    ['Relu, then Gather', (g, x) => g.gather(g.relu(x), g.ints([3, 0]), 2), [0, 0, 0, 0.25]],
    ['Relu, then Slice', (g, x) => g.slice(g.relu(x), [0], [4], [2], [2]), [0, 0, 0.5, 0]],
    [
      'Relu, then ReduceL2',
      (g, x) => g.reduce('ReduceL2', g.unsqueeze(g.relu(x), [3]), [3]),
      [0, 0, 0.5, 0.25],
    ],
  ])('%s', async (_, build, expected) => {
    expect(await slopes([-5, -4, 1, 4], (g, x) => g.sqrt(build(g, x)))).toEqual(expected);
  });
});

test('a norm of zeros has no slope', async () => {
  const pooled: Build = (g, x) => g.op('LpPool', [x], { kernel_shape: [2], strides: [2] });
  expect(await slopes([0, 0, 3, 4], pooled)).toEqual([0, 0, 0.6, 0.8]);
});

test('a row of Softmax that is masked whole, and then discarded, has no slope', async () => {
  const attend: Build = (g, x) => {
    const weights = g.op('Softmax', [g.add(x, g.unsqueeze(g.vector([-Infinity, 0]), [1]))]);
    return g.mul(g.where(g.op('IsNaN', [weights]), 0, weights), g.vector([1, 0]));
  };
  expect(await slopes([1, 2, 3, 3], attend, [2, 2])).toEqual([0, 0, 0.25, -0.25]);
});

describe('fake quantisation passes the gradient to what it did not clamp', () => {
  const fake = (g: GraphBuilder, x: Value, settings: Value[], between = (levels: Value) => levels) =>
    g.op('DequantizeLinear', [between(g.op('QuantizeLinear', [x, ...settings], { axis: 0 })), ...settings], {
      axis: 0,
    });

  test('by tensor', async () => {
    const build: Build = (g, x) => fake(g, x, [g.scalar(0.5), g.scalar(2, 'uint8')]);
    expect(await slopes([-1.3, -1.2, 0.3, 126.7, 126.8], build)).toEqual([0, 1, 1, 1, 0]);
  });

  test('by channel', async () => {
    const build: Build = (g, x) => fake(g, x, [g.vector([1, 0.01]), g.vector([0, 0], 'int8')]);
    expect(await slopes([1, -2, 1, -2], build, [2, 2])).toEqual([1, 1, 1, 0]);
  });

  test('in a range that a Clip narrows', async () => {
    const build: Build = (g, x) =>
      fake(g, x, [g.scalar(1), g.scalar(0, 'uint8')], (levels) =>
        g.op('Clip', [levels, undefined, g.scalar(127, 'uint8')]),
      );
    expect(await slopes([-1, 5, 130], build)).toEqual([0, 1, 0]);
  });
});
