import { describe, expect, test } from 'vitest';
import { Activation } from '../../../../custom-ops/definitions/step/normalization.js';
import { attribute } from '../../../../graph/attributes.js';
import { range } from '../../../../graph/shapes/dims.js';
import { elementCount, tensorOf } from '../../../../graph/tensor/tensor.js';
import { NonFiniteError } from '../../../../training/trainer/trainer.js';
import { INSTRUCTION_SETS, requiresKernels, withInstructionSet } from '../../../custom-ops/kernels/run.js';
import {
  expectFusedRight,
  fusedNodes,
  fusedOperators,
  fusedResults,
  subjectOf,
  type Build,
} from './compare.js';

const ONE = [1, 1, 1, 1];

const ACTIVATIONS = {
  none: (g, x) => x,
  relu: (g, x) => g.relu(x),
  relu6: (g, x) => g.op('Clip', [x, g.scalar(0), g.scalar(6)]),
  silu: (g, x) => g.mul(x, g.sigmoid(x)),
};

const POOLS: Record<string, [number[], object]> = {
  'an unread edge': [[3, 37, 15, 13], { kernel_shape: [2, 2], strides: [2, 2] }],
  'overlapping windows': [[2, 17, 40, 40], { kernel_shape: [3, 3], strides: [2, 2], pads: ONE }],
  'one window': [[3, 5, 6, 7], { kernel_shape: [6, 7] }],
  'rounding up': [[2, 8, 10, 12], { kernel_shape: [3, 3], strides: [2, 2], ceil_mode: 1 }],
  'automatic pads': [[2, 8, 9, 10], { kernel_shape: [2, 3], strides: [2, 2], auto_pad: 'SAME_UPPER' }],
  'one axis': [[2, 8, 30], { kernel_shape: [4], strides: [3], pads: [1, 2] }],
  'three axes': [[2, 4, 5, 6, 7], { kernel_shape: [2, 3, 2], strides: [2, 1, 2] }],
};

/** Its few distinct values make ties. */
const tied = (s, dims) => s.image(s.random.tensor(dims, 'float32', () => s.random.int(-6, 2)));

/** As PyTorch exports it. */
function groupNorm(s, g, x, groups) {
  const [ones, zeros] = [1, 0].map((value) => g.vector(range(0, groups).fill(value)));
  const normal = g.op('InstanceNormalization', [g.op('Reshape', [x, g.ints([0, groups, -1])]), ones, zeros]);
  const perChannel = () => g.unsqueeze(s.weight([x.dims[1]]), [1, 2]);
  return g.add(g.mul(g.reshape(normal, g.shape(x)), perChannel()), perChannel());
}

describe('a fused step matches the standard one', () => {
  requiresKernels();

  test('on a standard Resize whose sizes come from a step op', async () => {
    const build: Build = (s, g) => {
      const x = g.op('Conv', [s.input([2, 2, 4, 5], ['N', 2, 'H', 'W']), s.weight([6, 2, 3, 3])]);
      const [n, h, w] = [0, 2, 3].map((axis) => g.gather(g.shape(x), axis));
      const shuffled = g.reshape(g.transpose(g.reshape(x, [n, 2, 3, h, w]), [0, 2, 1, 3, 4]), [n, 6, h, w]);
      return g.op('Resize', [
        shuffled,
        undefined,
        undefined,
        g.ints([g.slice(g.shape(shuffled), [0], [2]), 5, 4]),
      ]);
    };
    await expectFusedRight(subjectOf(build), ['NhwcConv', 'Resize']);
  });
  const wide = (random) => random.normal(0, 3);

  describe.each(Object.entries(ACTIVATIONS))('with the activation %s', (name, activate) => {
    test.each([[[5, 37, 19, 23]], [[3, 1030, 2, 3]]])('after a batch norm of %j', async (dims) => {
      const subject = subjectOf((s, g) => activate(g, s.batchNorm(s.image(dims))), wide);
      await expectFusedRight(subject, ['NhwcBatchNorm', 'NhwcBatchNormGrad']);
      const norm = (await fusedNodes(subject)).find(({ opType }) => opType === 'NhwcBatchNorm');
      expect(attribute(norm, 'activation', 'int')).toBe(Activation[name]);
    });

    test('between a batch norm and a max pool', () => {
      const [dims, window] = POOLS['overlapping windows'];
      return expectFusedRight(
        subjectOf((s, g) => g.op('MaxPool', [activate(g, s.batchNorm(tied(s, dims)))], { ...window })),
        ['NhwcBatchNormMaxPool', 'NhwcBatchNormMaxPoolGrad'],
      );
    });

    test('after a group norm', () =>
      expectFusedRight(
        subjectOf((s, g) => activate(g, groupNorm(s, g, s.image([3, 24, 30, 31]), 4)), wide),
        ['NhwcGroupNorm', 'NhwcGroupNormGrad'],
      ));
  });

  test.each([
    [0, 1],
    [-1, 6],
  ])('with a Clip from %i to %i, which is no ReLU6', (least, most) =>
    expectFusedRight(
      subjectOf(
        (s, g) => g.op('Clip', [s.batchNorm(s.image([3, 8, 5, 5])), g.scalar(least), g.scalar(most)]),
        wide,
      ),
      ['NhwcBatchNorm'],
    ),
  );

  test('where two batch norms meet in a residual sum', () =>
    expectFusedRight(
      subjectOf((s, g) =>
        g.relu(g.add(s.batchNorm(s.image([4, 20, 9, 9])), s.batchNorm(s.image([4, 20, 9, 9])))),
      ),
      ['NhwcBatchNorm', 'NhwcBatchNormAddRelu', 'NhwcBatchNormAddReluGrad'],
    ));

  describe.each(Object.entries(POOLS))('on a pool with %s', (_, [dims, window]) => {
    test('of maxima', () =>
      expectFusedRight(
        subjectOf((s, g) => g.op('MaxPool', [tied(s, dims)], { ...window })),
        ['NhwcMaxPoolGrad'],
      ));

    test.each('ceil_mode' in window ? [0] : [0, 1])(
      'of means, with count_include_pad %d',
      (count_include_pad) =>
        expectFusedRight(
          subjectOf((s, g) => g.op('AveragePool', [s.image(dims)], { ...window, count_include_pad })),
          ['NhwcAveragePoolGrad'],
        ),
    );
  });

  describe.each([
    { mode: 'linear' },
    { mode: 'linear', coordinate_transformation_mode: 'align_corners' },
    { mode: 'nearest', coordinate_transformation_mode: 'asymmetric', nearest_mode: 'floor' },
    { mode: 'cubic' },
  ])('on a Resize with %j', (attributes) => {
    const resize = (g, x, scales) => g.op('Resize', [x, undefined, g.vector([1, 1, ...scales])], attributes);
    const open = (s, g) =>
      s.throughConvolution(g.mul(s.input([2, 18, 7, 10], ['N', 18, 'H', 'W']), s.weight([18, 1, 1])));
    test.each<[string, Build]>([
      ['doubling', (s, g) => resize(g, s.image([2, 18, 7, 10]), [2, 2])],
      ['open sizes', (s, g) => resize(g, open(s, g), [1.7, 0.6])],
      [
        'sizes',
        (s, g) =>
          g.op('Resize', [s.image([2, 18, 7, 10]), undefined, undefined, g.ints([2, 18, 7, 23])], attributes),
      ],
    ])('by %s', async (_, build) => {
      await expectFusedRight(subjectOf(build), ['NhwcResize', 'NhwcResizeGrad']);
    });
  });

  test.each<[string, string[], Build]>([
    [
      'instance norm',
      ['NhwcGroupNorm'],
      (s, g) => g.op('InstanceNormalization', [s.image([2, 5, 40]), s.weight([5]), s.weight([5])]),
    ],
    [
      'layer norm',
      ['LayerNorm', 'LayerNormGrad'],
      (s, g) => g.op('LayerNormalization', [s.weight([3, 200, 77]), s.weight([77]), s.weight([77])]),
    ],
    [
      'layer norm without a bias',
      ['LayerNorm'],
      (s, g) => g.op('LayerNormalization', [s.weight([4, 3]), s.weight([3])]),
    ],
    ['batch norm of rows', ['NhwcBatchNorm'], (s, g) => g.relu(s.batchNorm(s.weight([50, 9])))],
    [
      'frozen batch norm',
      ['Elementwise'],
      (s, g) =>
        g.op('BatchNormalization', [
          s.image([2, 3, 8, 8]),
          s.weight([3]),
          s.weight([3]),
          g.vector([1, 2, 3]),
          g.vector([4, 5, 6]),
        ]),
    ],
  ])('on %s', (_, operators, build) => expectFusedRight(subjectOf(build), operators));

  test('on channels whose mean dwarfs their spread, and whose probed rows are outliers', () => {
    const dims = [13, 4, 31, 31];
    const value = (i) => 100 + Math.sin(i) + (i % 961 === 480 ? 50 : 0);
    return expectFusedRight(
      subjectOf((s) =>
        s.batchNorm(s.image(tensorOf('float32', dims, range(0, elementCount(dims)).map(value)))),
      ),
      ['NhwcBatchNorm'],
    );
  });
});

describe('the channels stay last', () => {
  requiresKernels();

  test('through squeeze-excite, joins, cuts and pads', async () => {
    const subject = subjectOf((s, g) => {
      const x = g.op('Conv', [s.input([2, 3, 9, 9]), s.weight([20, 3, 3, 3])]);
      const gate = g.sigmoid(g.op('Conv', [g.op('GlobalAveragePool', [x]), s.weight([20, 20, 1, 1])]));
      const [a, b] = g.ops('Split', [g.mul(x, gate), g.ints([8, 12])], { axis: 1 }, { outputs: 2 });
      const moved = g.op('Pad', [g.slice(a, [1], [7], [-1]), g.ints([0, 0, 0, 1, 0, 2, 0, 0])]);
      return g.mean(g.op('PRelu', [g.concat([b, moved], 1), s.weight([22, 1, 1])]), [2, 3]);
    });
    await expectFusedRight(subject, ['ElementwiseSum']);
    expect((await fusedOperators(subject)).filter((name) => /^(Permute|Transpose)$/.test(name))).toEqual([
      'Permute',
    ]);
  });

  test('and a stopped gradient stays stopped', async () => {
    const subject = subjectOf((s, g) => {
      const x = s.image([2, 4, 5, 5]);
      return g.mul(s.throughConvolution(g.stopGradient(g.tanh(x))), x);
    });
    await expectFusedRight(subject, ['NhwcConv']);
  });
});

describe.each(INSTRUCTION_SETS)('on %s, a NaN reaches the loss', (set) => {
  requiresKernels();
  const spoiled = (s) => s.image(tensorOf('float32', [2, 4, 4, 4], range(0, 128).with(5, NaN)));
  const pool = (g, x) => g.op('MaxPool', [x], { kernel_shape: [2, 2], strides: [2, 2] });

  test.each<[string, Build]>([
    ['a max pool', (s, g) => pool(g, spoiled(s))],
    ['a Relu', (s, g) => g.relu(spoiled(s))],
    ['a batch norm, Relu6 and pool', (s, g) => pool(g, ACTIVATIONS.relu6(g, s.batchNorm(spoiled(s))))],
  ])('through %s', async (_, build) => {
    const error = await withInstructionSet(set, () => fusedResults(subjectOf(build)).catch((error) => error));
    expect(error).toBeInstanceOf(NonFiniteError);
    expect(error.message).toMatch(/The loss 'loss' is NaN/);
  });
});
