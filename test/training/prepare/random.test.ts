import { describe, expect, test } from 'vitest';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { readModel } from '../../../graph/onnx/read.js';
import { tensorOf, zeros } from '../../../graph/tensor/tensor.js';
import { loadCase } from '../../support/cases.js';
import { bitsOf, buildModel, numbers, withTrainer } from '../models.js';

const SIZE = 4000;
const plainSgd = { type: 'sgd', learningRate: 1, momentum: 0 } as const;
const mean = (values: number[]) => values.reduce((a, b) => a + b) / values.length;

type Build = (g: GraphBuilder, w: Value) => Value;

/** The loss is the sum of `y`. */
const modelOf = (build: Build, start: number) =>
  buildModel((g) => {
    const y = g.output(
      build(g, g.initializer('w', tensorOf('float32', [SIZE], new Array(SIZE).fill(start)))),
      'y',
    );
    g.output(g.sum(y), 'loss');
  });

const inLoop: Build = (g, w) => {
  const scalars = [
    { type: 'int64', dims: [] },
    { type: 'bool', dims: [] },
  ] as const;
  const body = g.subgraph(scalars, (inner, [, going]) => [
    going,
    inner.op('RandomUniform', [], { shape: [1] }),
  ]);
  const types = [{ type: 'float32', dims: [SIZE, 1] }] as const;
  return g.reshape(g.op('Loop', [g.size(w), g.scalar(1, 'bool')], { body }, { types }), [SIZE]);
};

const halfDropped = (g: GraphBuilder, x: Value) =>
  g.ops('Dropout', [x, g.scalar(0.5), g.scalar(1, 'bool')], {}, { outputs: 2 });

const inBranch: Build = (g) => {
  const branch = () => g.subgraph([], (inner) => [halfDropped(inner, inner.filled([SIZE], 0.5))[0]]);
  return g.op('If', [g.greater(g.sum(g.filled([2], 1)), 0)], {
    then_branch: branch(),
    else_branch: branch(),
  });
};

test.each<[string, Build, number, number]>([
  ['RandomUniform', (g) => g.op('RandomUniform', [], { shape: [SIZE], low: -1, high: 2 }), 0.5, 0.75],
  ['RandomUniformLike', (g, w) => g.op('RandomUniformLike', [w], { dtype: 11 }), 0.5, 1 / 12],
  ['RandomNormal', (g) => g.op('RandomNormal', [], { shape: [SIZE], mean: 3, scale: 0.5 }), 3, 0.25],
  ['RandomNormalLike', (g, w) => g.op('RandomNormalLike', [w], { scale: 0.7 }), 0, 0.49],
  ['Bernoulli', (g) => g.op('Bernoulli', [g.filled([SIZE], 0.2)]), 0.2, 0.16],
  [
    'Multinomial',
    (g) =>
      g.squeeze(
        g.op('Multinomial', [g.reshape(g.vector([0, Math.log(3)]), [1, 2])], { sample_size: SIZE }),
        [0],
      ),
    0.75,
    3 / 16,
  ],
  ['the mask of a Dropout', (g) => halfDropped(g, g.filled([SIZE], 1))[1], 0.5, 0.25],
  ['Dropout in an If', inBranch, 0.5, 0.25],
  ['RandomUniform in a Loop', inLoop, 0.5, 1 / 12],
])(
  '%s has its distribution, follows the seed, and changes with each step',
  async (_, draw, expected, variance) => {
    const model = modelOf((g, w) => g.mul(w, g.cast(draw(g, w), 'float32')), 0);
    const drawsOf = (seed: number) =>
      withTrainer(model, { optimizer: plainSgd, seed }, async (trainer) => {
        await trainer.step({});
        const first = numbers((await trainer.parameters()).w).map((value) => -value);
        await trainer.step({});
        return {
          first,
          second: numbers((await trainer.parameters()).w).map((value, i) => -value - first[i]),
        };
      });
    const { first, second } = await drawsOf(1);
    expect(mean(first)).toBeCloseTo(expected, 1);
    expect(mean(first.map((value) => (value - expected) ** 2))).toBeCloseTo(variance, 1);
    expect(mean(first.map((value, i) => (value - second[i]) ** 2)) / 2).toBeCloseTo(variance, 1);
    expect((await drawsOf(1)).first).toEqual(first);
    expect((await drawsOf(2)).first).not.toEqual(first);
  },
);

describe('in the test phase', () => {
  const draw: Build = (g, w) => g.op('RandomUniformLike', [w]);
  const float = (g: GraphBuilder, mask: Value) => g.cast(mask, 'float32');

  test.each<[string, Build, number]>([
    ['floor(u + keep)', (g, w) => g.mul(g.div(w, 0.75), g.floor(g.add(0.75, draw(g, w)))), 1],
    ['u < keep', (g, w) => g.mul(w, g.div(float(g, g.less(draw(g, w), 0.75)), 0.75)), 1],
    ['u >= drop, unscaled', (g, w) => g.mul(w, float(g, g.greaterOrEqual(draw(g, w), 0.25))), 0.75],
    ['not drop > u', (g, w) => g.mul(w, float(g, g.not(g.greater(0.25, draw(g, w))))), 0.75],
    [
      'Bernoulli',
      (g, w) => g.mul(w, g.reshape(g.op('Bernoulli', [g.filled([2, SIZE / 2], 0.5)]), [SIZE])),
      0.5,
    ],
    ['of a Dropout', (g, w) => g.mul(w, float(g, halfDropped(g, w)[1])), 1],
    ['of a Dropout in an If', (g, w) => g.mul(w, inBranch(g, w)), 0.5],
    ['Where', (g, w) => g.where(g.less(draw(g, w), 0.25), 0, g.div(w, 0.75)), 1],
  ])('the mask %s gives way to its mean', async (_, build, expected) => {
    await withTrainer(modelOf(build, 1), {}, async (trainer) => {
      for (const value of new Set(numbers((await trainer.evaluate({})).y)))
        expect(value).toBeCloseTo(expected, 6);
    });
  });

  test("noise stays: seeded in evaluate, and ONNX's own node in the export", async () => {
    await withTrainer(
      modelOf((g, w) => g.add(w, g.op('RandomNormalLike', [w])), 0),
      {},
      async (trainer) => {
        const { y } = await trainer.evaluate({});
        expect(y.data).not.toEqual(zeros('float32', [SIZE]).data);
        expect((await trainer.evaluate({})).y.data).toEqual(y.data);
        const { inputs, nodes } = readModel(await trainer.export()).graph;
        expect(inputs).toEqual([]);
        expect(nodes.map(({ opType }) => opType)).toContain('RandomNormalLike');
      },
    );
  });
});

test('a run with drop-path resumes bit for bit', async () => {
  const { read, graph, inputs } = loadCase('ordinary/drop-path');
  const run = (steps: number, resume?: Uint8Array) =>
    withTrainer(read(graph), { resume }, async (trainer) => {
      while (trainer.steps < steps) await trainer.step(inputs);
      return { bits: await bitsOf(trainer), checkpoint: await trainer.save() };
    });
  expect((await run(6, (await run(3)).checkpoint)).bits).toEqual((await run(6)).bits);
});
