import { describe, expect, test } from 'vitest';
import { gelu } from '../../../../graph/opset/decompositions/layers.js';
import { isStatic, range } from '../../../../graph/shapes/dims.js';
import { tensorOf } from '../../../../graph/tensor/tensor.js';
import { requiresKernels } from '../../../custom-ops/kernels/run.js';
import { expectAllClose } from '../../../support/compare.js';
import { Random } from '../../../support/random.js';
import { controlFlowExamples } from '../../autodiff/control-flow-examples.js';
import { shuffled, tensorExamples } from '../../autodiff/examples.js';
import { visionExamples } from '../../autodiff/vision-examples.js';
import {
  expectFusedRight,
  fusedNodes,
  fusedOperators,
  fusedResults,
  standardResults,
  subjectOf,
  type Build,
} from './compare.js';

const DIMS = [3, 70, 101];

describe('a fused step matches the standard one', () => {
  requiresKernels();

  test.each('Abs Erf Exp HardSigmoid HardSwish LeakyRelu Neg Relu Sigmoid Tanh'.split(' '))(
    'on %s',
    (opType) =>
      expectFusedRight(
        subjectOf(
          (s, g) => g.op(opType, [s.weight(DIMS)]),
          (random) => random.normal(0, 2),
        ),
        ['Elementwise'],
      ),
  );

  test.each<[string, Build]>([
    ['GELU', (s, g) => gelu(g, s.weight(DIMS), false)],
    ['its approximation', (s, g) => gelu(g, s.weight(DIMS), true)],
    ['roots', (s, g) => g.reciprocal(g.sqrt(g.add(g.pow(s.weight(DIMS), 2), 1)))],
    ['extremes', (s, g) => g.min(g.max(s.weight(DIMS), s.weight([101]), 0), s.weight([70, 1]))],
    ['one bound', (s, g) => g.op('Clip', [s.weight(DIMS), undefined, g.scalar(0.5)])],
    ['operands that both stretch', (s, g) => g.div(s.weight([5, 1, 33, 1]), g.exp(s.weight([1, 7, 1, 40])))],
    [
      'conditions',
      (s, g) => {
        const [a, b] = [s.weight(DIMS), s.weight([101])];
        return g.where(
          g.or(g.and(g.greater(a, b), g.not(g.lessOrEqual(b, 0))), g.greaterOrEqual(-1, a)),
          a,
          b,
        );
      },
    ],
    [
      'a condition that another node reads',
      (s, g) => {
        const x = g.tanh(s.weight(DIMS));
        const positive = g.greater(x, 0);
        return g.mul(g.where(positive, x, 1), g.cast(g.cast(positive, 'int32'), 'float32'));
      },
    ],
    [
      'a long chain',
      (s, g) => range(0, 40).reduce((x) => g.add(g.mul(g.tanh(x), 0.5), s.weight([40])), s.weight([9, 40])),
    ],
  ])('on %s', (_, build) => expectFusedRight(subjectOf(build), ['Elementwise']));

  test.each([[[0]], [[1]], [[2]], [[0, 1]], [[1, 2]]])('on a mean over %j', (axes) =>
    expectFusedRight(
      subjectOf((s, g) => g.mean(g.mul(s.weight([40, 300, 19]), s.weight([19])), axes)),
      ['ElementwiseSum'],
    ),
  );

  test.each(range(0, 8))('on random Transposes, seed %d', (seed) => {
    const random = new Random(seed);
    const dims = shuffled(random, [random.int(17, 150), random.int(17, 40), 3, 1, 2]);
    return expectFusedRight(
      subjectOf((s, g) => g.transpose(s.weight(dims), shuffled(random, range(0, 5)))),
      ['Permute'],
    );
  });

  test('on attention, whose probabilities it computes again', async () => {
    const subject = subjectOf((s, g) => {
      const [q, k, v] = range(0, 3).map(() => s.weight([2, 3, 20, 8]));
      const scores = g.mul(g.op('MatMul', [q, g.transpose(k, [0, 1, 3, 2])]), 0.3);
      return g.op('MatMul', [g.op('Softmax', [scores], { axis: -1 }), v]);
    });
    await expectFusedRight(subject, ['MatrixProduct']);
    expect((await fusedOperators(subject)).filter((name) => name === 'Softmax')).toHaveLength(2);
  });

  test('where a model gives one name to two sizes', () =>
    expectFusedRight(
      subjectOf((s, g) => {
        const [a, b] = [4, 6].map((rows) =>
          g.op('MatMul', [s.input([rows, 5], ['N', 5]), s.weight([5, 20])]),
        );
        return g.concat([g.mean(a, [0]), g.mean(b, [0])], 0);
      }),
      ['MatrixProduct'],
    ));
});

describe('chains', () => {
  requiresKernels();

  test('make one pass of a GELU, and one of its gradient', async () => {
    const subject = subjectOf((s, g) => g.op('Gather', [gelu(g, s.weight([50, 40]), false), g.ints([0, 1])]));
    const passes = (await fusedNodes(subject)).filter(({ inputs }) => inputs.includes('w'));
    expect(passes.map(({ opType }) => opType)).toEqual([
      'Elementwise',
      'Elementwise',
      'MomentumTrial',
      'MomentumCommit',
    ]);
  });

  test.each([
    ['Exp', Math.exp, [-80, -1e-9, 0, 1, 30, 50]],
    ['Tanh', Math.tanh, [-20, -0.31, -0.29, 1e-12, 0.1, 3]],
    ['Sigmoid', (x) => 1 / (1 + Math.exp(-x)), [-60, -5, 0, 1e-6, 5, 200]],
  ])('keep the digits of %s at any size', async (opType, exact, values) => {
    const many = tensorOf('float32', [18], [...values, ...values, ...values]);
    const { w_1: results } = await fusedResults(
      subjectOf(
        (s, g) => g.op(opType, [s.weight(many)]),
        () => 0,
      ),
    );
    values.forEach((x, i) =>
      expect(Math.abs(Number(results.data[i]) / exact(Math.fround(x)) - 1)).toBeLessThan(1e-6),
    );
  });
});

describe('with its images from a convolution, every example of a gradient rule is the same when fused', () => {
  requiresKernels();

  test.each(Object.entries({ ...tensorExamples, ...visionExamples, ...controlFlowExamples }))(
    '%s',
    async (name, example) => {
      const random = new Random(name.length);
      for (let draw = 0; draw < Number(process.env.GRADIENT_ROUNDS ?? 3); draw++) {
        const { inputs, build } = example(random);
        const subject = subjectOf((s, g) => {
          const isImage = ({ type, dims }) =>
            type === 'float32' && dims.length >= 3 && dims.length <= 5 && !dims.includes(0);
          const values = Object.entries(inputs).map(([key, tensor]) => [
            key,
            isImage(tensor) ? s.image(tensor) : s.weight(tensor),
          ]);
          const y = build(g, Object.fromEntries(values));
          // onnxruntime infers a shape for some ConvTransposes that it does not then give them.
          return isStatic(y.dims) ? g.reshape(y, y.dims) : y;
        });
        expectAllClose(await fusedResults(subject), await standardResults(subject));
      }
    },
  );
});
