import { describe, expect, test } from 'vitest';
import { runtimeInfo } from '../../../../custom-ops/node/index.js';
import { attribute } from '../../../../graph/attributes.js';
import { range } from '../../../../graph/shapes/dims.js';
import { tensorOf } from '../../../../graph/tensor/tensor.js';
import { requiresKernels, withInstructionSet } from '../../../custom-ops/kernels/run.js';
import { expectAllClose, expectClose } from '../../../support/compare.js';
import { Random } from '../../../support/random.js';
import { linearModel, withTrainer } from '../../models.js';
import {
  expectFusedRight,
  fusedNodes,
  fusedResults,
  standardResults,
  subjectOf,
  type Build,
} from './compare.js';

interface Geometry {
  x: number[];
  kernel: number[];
  filters: number;
  group?: number;
  strides?: number[];
  dilations?: number[];
  pads?: number[];
  auto_pad?: string;
}

const ONE = [1, 1, 1, 1];

const CONVOLUTIONS: Record<string, Geometry> = {
  'one element': { x: ONE, kernel: [1, 1], filters: 1 },
  'a stem': { x: [2, 3, 67, 45], kernel: [7, 7], strides: [2, 2], pads: [3, 3, 3, 3], filters: 9 },
  'several panels and chunks': {
    x: [3, 150, 5, 7],
    kernel: [3, 3],
    strides: [2, 2],
    pads: ONE,
    filters: 114,
  },
  'strides that skip elements': { x: [2, 20, 50, 62], kernel: [1, 2], strides: [3, 4], filters: 33 },
  'a stride beyond the image': { x: [2, 4, 2, 3], kernel: [2, 2], strides: [5, 5], filters: 8 },
  'windows wholly in the padding': { x: [1, 2, 9, 300], kernel: [1, 2], pads: [4, 3, 5, 6], filters: 3 },
  'a window larger than the image': {
    x: [2, 6, 2, 1],
    kernel: [3, 3],
    dilations: [4, 4],
    pads: [4, 4, 4, 4],
    filters: 8,
  },
  'automatic pads': { x: [2, 6, 8, 9], kernel: [3, 2], strides: [2, 3], auto_pad: 'SAME_LOWER', filters: 8 },
  'one axis': { x: [3, 10, 700], kernel: [5], strides: [2], pads: [2, 1], filters: 20 },
  'three axes': {
    x: [3, 4, 5, 9, 8],
    kernel: [3, 3, 2],
    strides: [2, 1, 2],
    pads: [1, 1, 0, 1, 0, 1],
    filters: 18,
  },
  'two filters for each channel': { x: [3, 20, 9, 9], kernel: [3, 3], pads: ONE, filters: 40, group: 20 },
  'a filter for each channel': { x: [3, 37, 41, 30], kernel: [3, 3], pads: ONE, filters: 37, group: 37 },
  'the same with strides': {
    x: [2, 24, 13, 12],
    kernel: [5, 5],
    strides: [2, 2],
    pads: [2, 2, 2, 2],
    filters: 24,
    group: 24,
  },
  'the same, too large for the cache': {
    x: [1, 32, 256, 257],
    kernel: [3, 3],
    pads: ONE,
    filters: 32,
    group: 32,
  },
  'a pointwise window': { x: [3, 70, 29, 31], kernel: [1, 1], filters: 25 },
  'a wide pointwise window': { x: [2, 601, 5, 5], kernel: [1, 1], filters: 333 },
  'Winograd, with shared filters': { x: [3, 37, 30, 27], kernel: [3, 3], pads: ONE, filters: 70 },
  'Winograd, with filters for each task': { x: [3, 150, 11, 12], kernel: [3, 3], pads: ONE, filters: 113 },
  'Winograd, with uneven pads': { x: [2, 16, 21, 18], kernel: [3, 3], pads: [0, 3, 2, 0], filters: 17 },
};

/** The image is at least as large as the window, and each pad is smaller than the kernel. */
function randomGeometry(random: Random): Geometry {
  const pair = (most) => [random.int(1, most), random.int(1, most)];
  const [kernel, strides, dilations, group] = [pair(4), pair(3), pair(2), random.pick([1, 1, 2, 3])];
  const space = kernel.map((size, axis) => dilations[axis] * (size - 1) + random.int(1, 24));
  const pads = [...kernel, ...kernel].map((size) => random.int(0, size - 1));
  const [channels, filters] = pair(40).map((count) => count * group);
  return { x: [random.int(1, 5), channels, ...space], kernel, strides, dilations, pads, filters, group };
}

function convolution({ x, kernel, filters, ...attributes }: Geometry): Build {
  return (s, g) =>
    g.op(
      'Conv',
      [s.weight(x), s.weight([filters, x[1] / (attributes.group ?? 1), ...kernel]), s.weight([filters])],
      attributes,
    );
}

const PRODUCTS: Record<string, Build> = {
  'a linear layer': (s, g) =>
    g.add(g.op('MatMul', [s.weight([3, 67, 70]), g.transpose(s.weight([131, 70]), [1, 0])]), s.weight([131])),
  'a long sum': (s, g) =>
    g.op('Gemm', [s.weight([2001, 9]), s.weight([2001, 21]), s.weight([9, 21])], { transA: 1 }),
  'both transposed': (s, g) =>
    g.op('Gemm', [s.weight([33, 250]), s.weight([17, 33])], { transA: 1, transB: 1 }),
  'a batch': (s, g) =>
    g.op('MatMul', [s.weight([2, 3, 50, 7]), g.transpose(s.weight([2, 3, 41, 7]), [0, 1, 3, 2])]),
};

describe('a fused step matches the standard one', () => {
  requiresKernels();
  const OPS = ['NhwcConv', 'NhwcConvTranspose', 'NhwcConvWeightGrad'];

  test.each(Object.entries(CONVOLUTIONS))('on a convolution with %s', (_, geometry) =>
    expectFusedRight(subjectOf(convolution(geometry)), OPS),
  );

  test.each(range(0, 10).map((seed) => randomGeometry(new Random(seed))))('on $x by $kernel', (geometry) =>
    expectFusedRight(subjectOf(convolution(geometry)), OPS),
  );

  test.each([
    [{ strides: [2, 3], pads: [1, 0, 1, 2], output_padding: [1, 2], group: 2 }, 5],
    [{ pads: ONE }, 20],
  ])('on a ConvTranspose with %j', (attributes, filters) =>
    expectFusedRight(
      subjectOf((s, g) =>
        g.op('ConvTranspose', [s.weight([2, 18, 15, 16]), s.weight([18, filters, 3, 3])], attributes),
      ),
      OPS,
    ),
  );

  test.each([0, 2])('on a residual sum over open sizes, with a batch of %d', (batch) =>
    expectFusedRight(
      subjectOf((s, g) => {
        const conv = (x) => g.op('Conv', [x, s.weight([16, 16, 3, 3])], { pads: ONE });
        const x = conv(s.input([batch, 16, 14, 15], ['N', 16, 'H', 'W']));
        return s.besideSamples(g.add(conv(x), x));
      }),
      OPS,
    ),
  );

  test.each(Object.entries(PRODUCTS))('on a matrix product: %s', (_, build) =>
    expectFusedRight(subjectOf(build), ['MatrixProduct']),
  );

  test('on a product over nothing', () =>
    expectFusedRight(
      subjectOf((s, g) => s.besideSamples(g.op('MatMul', [s.input([0, 5], ['N', 5]), s.weight([5, 20])]))),
      ['MatrixProduct'],
    ));
});

describe("Winograd's method", () => {
  requiresKernels();

  const after = (tail: (s, g, y) => unknown) =>
    subjectOf((s, g) => {
      // A flat background, with one bright spot.
      const x = s.weight(
        tensorOf(
          'float32',
          [2, 16, 24, 24],
          range(0, 2 * 16 * 576).map((i) => Number(i % 576 === 130)),
        ),
      );
      return tail(s, g, g.op('Conv', [x, s.weight([16, 16, 3, 3])], { pads: ONE })) as never;
    });
  const pool = (g, y) => g.op('MaxPool', [y], { kernel_shape: [2, 2], strides: [2, 2] });

  test.each([
    ['a Relu', (s, g, y) => g.relu(y), 0],
    ['a batch norm and a max pool', (s, g, y) => pool(g, s.batchNorm(y)), 0],
    ['a batch norm and a Relu', (s, g, y) => g.relu(s.batchNorm(y)), 1],
  ])('decides no tie before %s', async (_, tail, allowed) => {
    const subject = after(tail);
    const forward = (await fusedNodes(subject)).find(({ opType }) => opType === 'NhwcConv');
    expect(attribute(forward, 'winograd', 'int')).toBe(allowed);
    expectAllClose(await fusedResults(subject), await standardResults(subject));
  });
});

describe("precision: 'bfloat16'", () => {
  requiresKernels();
  const { bfloat16 } = runtimeInfo();
  const options = { precision: 'bfloat16' } as const;
  const builds = {
    ...PRODUCTS,
    ...Object.fromEntries(
      Object.entries(CONVOLUTIONS).map(([name, geometry]) => [name, convolution(geometry)]),
    ),
  };

  test.each(Object.entries(builds))('loses nothing of numbers that it holds, on %s', async (_, build) => {
    const subject = subjectOf(build, (random) => random.int(-255, 255) / 128);
    expectAllClose(await fusedResults(subject, options), await standardResults(subject), 2e-5);
  });

  test.each(['a linear layer', 'several panels and chunks'])(
    'rounds the operands of %s, where the processor can',
    async (name) => {
      const subject = subjectOf(builds[name]);
      const [got, expected] = [await fusedResults(subject, options), await standardResults(subject)];
      expectAllClose(got, expected, 1e-2);
      for (const weight of ['w', 'w_1']) {
        const exact = expect(() => expectClose(got[weight], expected[weight], weight, 2e-5));
        (bfloat16 ? exact : exact.not).toThrow();
      }
    },
  );

  test('says so where it uses float32', async () => {
    const notesOn = (set: string) =>
      withInstructionSet(set, () =>
        withTrainer(linearModel([1]), options, async ({ notes }) => notes.join()),
      );
    expect(await notesOn('portable')).toMatch(/Training in float32/);
    expect((await notesOn('')) === '').toBe(bfloat16);
    await expect(
      withTrainer(linearModel([1]), { precision: 'half' as never }, async () => {}),
    ).rejects.toThrow(/precision.*bfloat16/);
  });
});
