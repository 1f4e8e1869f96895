import { describe, expect, it } from 'vitest';
import { range } from '../../../graph/shapes/dims.js';
import { tensorOf, zeros } from '../../../graph/tensor/tensor.js';
import { Random } from '../../support/random.js';
import { batchNorm, type KernelCase } from './cases.js';
import { expectMatchesFunction, expectSameBitsOnAnyThreads } from './expectations.js';
import {
  convolutionCases,
  pooledBatchNormCases,
  poolingCases,
  randomGeometry,
  reluCases,
  updateCases,
  type Geometry,
} from './fused-cases.js';
import { INSTRUCTION_SETS, requiresKernels, runKernel } from './run.js';

const ONE = [1, 1, 1, 1];
const randomGeometries = range(0, 12).map((seed) => randomGeometry(new Random(seed)));

const CONVOLUTIONS: Record<string, Geometry> = {
  'an empty batch': { x: [0, 3, 5, 5], kernel: [3, 3], filters: 4 },
  'one element': { x: ONE, kernel: [1, 1], filters: 1 },
  'several images a piece, and a short last piece': {
    x: [11, 5, 7, 7],
    kernel: [3, 3],
    pads: ONE,
    filters: 17,
  },
  'bands with a short last one': {
    x: [2, 3, 67, 45],
    kernel: [7, 7],
    strides: [2, 2],
    pads: [3, 3, 3, 3],
    filters: 9,
  },
  'several panels, chunks and blocks': { x: [3, 150, 4, 5], kernel: [3, 3], pads: ONE, filters: 113 },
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
  'a group for each channel': { x: [3, 20, 9, 9], kernel: [3, 3], pads: ONE, filters: 40, group: 20 },
};

const POOLS: Record<string, Geometry> = {
  'an empty batch': { x: [0, 3, 4, 4], kernel: [2, 2] },
  'an unread edge': { x: [9, 37, 15, 13], kernel: [2, 2], strides: [2, 2] },
  'overlapping windows': { x: [2, 17, 40, 40], kernel: [3, 3], strides: [2, 2], pads: ONE },
  'one window': { x: [3, 5, 6, 7], kernel: [6, 7] },
};

async function expectRight(nodes: KernelCase[] | Promise<KernelCase[]>) {
  for (const node of await nodes) {
    await expectMatchesFunction(node);
    await expectSameBitsOnAnyThreads(node);
  }
}

describe.each([
  { name: 'convolution', listed: CONVOLUTIONS, make: convolutionCases },
  { name: 'pooling', listed: POOLS, make: poolingCases },
  { name: 'pooled batch norm', listed: POOLS, make: pooledBatchNormCases },
])('the $name kernels match their functions, on any number of threads', ({ listed, make }) => {
  requiresKernels();
  it.each(Object.entries(listed))('with %s', (_, geometry) => expectRight(make(new Random(1), geometry)));
  it.each(randomGeometries)('on $x by $kernel', (geometry) => expectRight(make(new Random(2), geometry)));
});

describe('the Relu kernels match their functions, on any number of threads', () => {
  requiresKernels();
  it.each(batchNorm.shapes)('on %j, %i', (dims, axis) => expectRight(reluCases(new Random(3), dims, axis)));
});

describe('the update kernels match their functions, on any number of threads', () => {
  requiresKernels();
  it.each([[[]], [[0]], [[3, 7]], [[40003]]])('on %j', (dims) =>
    expectRight(updateCases(new Random(4), dims)),
  );
});

describe('the fused kernels', async () => {
  requiresKernels();
  const random = new Random(5);
  const geometry = { x: [2, 4, 5, 5], kernel: [2, 2], filters: 6 };
  const [conv, inputGrad, weightGrad] = convolutionCases(random, geometry);
  const [poolGrad, averageGrad] = poolingCases(random, geometry);
  const [pool, pooledGrad] = await pooledBatchNormCases(random, geometry);
  const [norm, normGrad, relu] = reluCases(random, geometry.x, 1);
  const adam = updateCases(random, [3]).at(-1);
  const floats = (...dims: number[]) => zeros('float32', dims);

  it.each<[string, KernelCase, object, object]>([
    ['w of shape [6, 3, 2, 2] does not suit x', conv, { w: floats(6, 3, 2, 2) }, {}],
    ['and group 4', conv, { w: floats(6, 1, 2, 2) }, { group: 4 }],
    ['bias must have shape [6]', conv, { bias: floats(5) }, {}],
    ['x must have rank 4', conv, { x: floats(2, 4, 5) }, {}],
    ['the window does not fit', conv, {}, { dilations: [5, 1] }],
    ['strides must be 2 numbers from 1', conv, {}, { strides: [0, 1] }],
    ['pads must be 4 numbers from 0', pool, {}, { pads: [0, 0] }],
    ['dy must have shape [2, 6, 4, 4]', inputGrad, { dy: floats(2, 6, 4, 3) }, {}],
    ['dy must have shape [2, 6, 4, 4]', weightGrad, { dy: floats(1, 6, 4, 4) }, {}],
    ['dy must have shape [2, 4, 4, 4]', poolGrad, { dy: floats(2, 4, 4) }, {}],
    ['dy must have shape [2, 4, 4, 4]', averageGrad, { dy: floats(2) }, {}],
    ['picked must have shape [2, 4, 4, 4]', pooledGrad, { picked: floats(2) }, {}],
    ['y must have shape [2, 4, 4, 4]', pooledGrad, { y: floats(2) }, {}],
    ['axis must lie in [1, 1]', pool, {}, { axis: 2 }],
    ['y must have shape [2, 4, 5, 5]', normGrad, { y: floats(2) }, {}],
    ['y must have shape [2, 4, 5, 5]', relu, { y: floats(2) }, {}],
    ['each slot must have shape [3]', adam, { mean: floats(2) }, {}],
    ['rate must have shape []', adam, { rate: floats(0) }, {}],
  ])('say: %s', async (message, node, inputs, attributes) => {
    const wrong = {
      op: node.op,
      inputs: { ...node.inputs, ...inputs },
      attributes: { ...node.attributes, ...attributes },
    };
    await expect(runKernel(wrong)).rejects.toThrow(message);
  });

  it.each(INSTRUCTION_SETS)('hand a NaN on, so that the Trainer sees it, on %s', async (instructionSet) => {
    const x = tensorOf('float32', geometry.x, new Array(200).fill(1).with(0, NaN));
    for (const node of [pool, norm]) {
      const { y } = await runKernel({ ...node, inputs: { ...node.inputs, x } }, { instructionSet });
      expect(y.data[0]).toBeNaN();
    }
  });
});
