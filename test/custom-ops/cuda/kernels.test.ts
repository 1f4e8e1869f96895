import { describe, expect, it } from 'vitest';
import { allReduce, Reduction } from '../../../custom-ops/definitions/index.js';
import { tensorOf, toNumbers, zeros, type TensorData } from '../../../graph/tensor/tensor.js';
import { expectAllClose, expectClose } from '../../support/compare.js';
import { Random } from '../../support/random.js';
import {
  batchNorm,
  ctc,
  dropBlock,
  FAMILIES,
  roiPool,
  sigmoidFocal,
  smoothL1,
  softmaxFocal,
  type KernelCase,
} from '../kernels/cases.js';
import { expectOutputsClose, expectSameBits } from '../kernels/expectations.js';
import { runFunction, runKernel } from '../kernels/run.js';
import { SPOILED_CASES } from '../kernels/spoiled-cases.js';
import { expectMatchesCpu } from './compare.js';
import { runNode, useDevice } from './device.js';

useDevice();

const changed = (node: KernelCase, inputs = {}, attributes = {}): KernelCase => ({
  op: node.op,
  inputs: { ...node.inputs, ...inputs },
  attributes: { ...node.attributes, ...attributes },
});

/** The same values, one element past a 16-byte boundary. */
function misaligned(tensor: TensorData): TensorData {
  const data = zeros(tensor.type, [tensor.data.length + 1]).data.subarray(1);
  data.set(tensor.data as never);
  return { ...tensor, data };
}

describe.each(FAMILIES)('$name', (family) => {
  const cases = family.shapes.map(([dims, axis], turn) => ({ dims, axis, turn }));

  it.each(cases)(
    'matches its function on $dims, $axis, with the same bits in any order',
    async ({ dims, axis, turn }) => {
      for (const node of family.make(new Random(turn), dims, axis, turn)) {
        const got = await runNode(node);
        expectOutputsClose(got, await runFunction(node));
        expectSameBits(await runNode(node, { reversed: true }), got);
      }
    },
  );

  const image = family === ctc ? [8, 2, 32] : [2, 4, 8, 8];

  it.each([0, 1, 2])('reads misaligned tensors (turn %d)', async (turn) => {
    for (const node of family.make(new Random(turn), image, 1, turn)) {
      const inputs = Object.entries(node.inputs).map(([name, tensor]) => [name, misaligned(tensor)]);
      await expectMatchesCpu(changed(node, Object.fromEntries(inputs)));
    }
  });

  it('names its node when a shape is wrong', async () => {
    const [node] = family.make(new Random(0), image, 1, 0);
    const second = Object.keys(node.inputs)[1];
    await expect(runNode(changed(node, { [second]: zeros('float32', [7]) }))).rejects.toThrow(
      `${family.name} node "node": ${second} must have`,
    );
  });
});

// A full grid has 2^18 threads, and most take four elements at a time.
describe('a grid that must stride', () => {
  it.each([
    { family: smoothL1, dims: [1100003], axis: 0, turn: 2 },
    { family: sigmoidFocal, dims: [1, 3, 366667], axis: 1, turn: 4 },
    { family: softmaxFocal, dims: [1, 2, 1050001], axis: 1, turn: 4 },
    { family: softmaxFocal, dims: [33001, 17], axis: 1, turn: 1 },
    { family: dropBlock, dims: [90, 1100, 4, 3], axis: 2, turn: 0 },
    { family: ctc, dims: [3, 3, 30001], axis: 2, turn: 1 },
    { family: roiPool, dims: [1, 2700, 10, 10], axis: 2, turn: 1 },
    { family: batchNorm, dims: [3, 2, 183335], axis: 1, turn: 0 },
    { family: batchNorm, dims: [8101, 131], axis: 1, turn: 2 },
    { family: batchNorm, dims: [3, 8200], axis: 1, turn: 0 },
  ])('covers $family.name on $dims', async ({ family, dims, axis, turn }) => {
    const [forward, gradient] = family.make(new Random(7), dims, axis, turn);
    await expectMatchesCpu(gradient);
    if (family === batchNorm) await expectMatchesCpu(forward);
  });
});

describe('a value on which the CPU kernel raises', () => {
  it.each(SPOILED_CASES)('gives NaN: $fault', async ({ node }) => {
    for (const output of Object.values(await runNode(node))) expect(toNumbers(output)).toContainEqual(NaN);
  });
});

describe('DropBlock2d', () => {
  it.each(dropBlock.shapes)("gives the CPU's bits on %j with blocks of %d", async (dims, block) => {
    const turn = dropBlock.shapes.findIndex(([shape]) => shape === dims);
    const [node] = dropBlock.make(new Random(100 + turn), dims, block, turn);
    expectSameBits(await runNode(node), await runKernel(node));
  });

  it.each([31, 32, 33, 34, 65])('grows blocks of %d across the words of the mask', async (block) => {
    const [made] = dropBlock.make(new Random(block), [2, 6, 70, 130], block, 0);
    const node = changed(made, { keep_prob: tensorOf('float32', [], [0.6]) }, { alpha: 1, decrement: 0 });
    const got = await runNode(node);
    expectSameBits(got, await runKernel(node));
    expect(new Set(toNumbers(got.y).map(Boolean))).toEqual(new Set([false, true]));
  });
});

describe('the focal losses', () => {
  const layouts = [
    { dims: [2, 3, 20], axis: 1 },
    { dims: [40, 3], axis: 1 },
  ];
  const cases = [sigmoidFocal, softmaxFocal].flatMap((family) =>
    layouts.map((layout) => ({ family, ...layout })),
  );

  it.each(cases)(
    'give NaN for a bad label, as the function of $family.name does on $dims',
    async ({ family, dims, axis }) => {
      for (const reduction of [Reduction.none, Reduction.valid]) {
        const [, node] = family.make(new Random(1), dims, axis, reduction);
        const labels = tensorOf(
          'int64',
          [40],
          Array(40)
            .fill(1)
            .with(5, 2 ** 32 + 1),
        );
        const got = await runNode(changed(node, { labels }));
        expectAllClose(got, await runFunction(changed(node, { labels })));
        expect(toNumbers(got.loss)).toContainEqual(NaN);
        expect(toNumbers(got.dx).filter(Number.isNaN)).toHaveLength(3);
      }
    },
  );

  it.each(layouts)('take huge and masked logits on $dims', async ({ dims, axis }) => {
    const random = new Random(2);
    const [, node] = softmaxFocal.make(random, dims, axis, 0);
    const isLabelled = (i: number) => Math.floor(i / (dims[2] ?? 1)) % 3 === 1;
    const logits = Array.from({ length: 120 }, (_, i) =>
      isLabelled(i) ? 10 : random.pick([-Infinity, 5000, 9]),
    );
    const inputs = {
      x: tensorOf('float32', dims, logits),
      labels: tensorOf('int32', [40], Array(40).fill(1)),
    };
    await expectMatchesCpu(changed(node, inputs, { ignore_labels: [] }));
  });

  it('ignore more labels than one launch carries', async () => {
    const [, node] = softmaxFocal.make(new Random(3), [300, 100], 1, 4);
    const labels = tensorOf(
      'int32',
      [300],
      Array.from({ length: 300 }, (_, i) => i % 100),
    );
    await expectMatchesCpu(
      changed(node, { labels }, { ignore_labels: Array.from({ length: 70 }, (_, i) => i + 9) }),
    );
  });
});

describe('SyncBatchNorm', () => {
  it.each([[[16, 4, 900]], [[9000, 5]]])('keeps its accuracy at mean 1e4 on %j', async (dims) => {
    const random = new Random(1);
    const x = random.tensor(dims, 'float32', () => random.normal(1e4, 1));
    const [forward, backward] = batchNorm.make(random, dims, 1, 0).map((node) => changed(node, { x }));
    const [got, exact] = [await runNode(forward), await runFunction(forward)];
    expectClose(got.y, exact.y, 'y', 1e-6);
    expectAllClose(
      await runNode(changed(backward, { statistics: got.statistics })),
      await runFunction(changed(backward, { statistics: exact.statistics })),
      1e-5,
    );
  });

  it('is not misled by an outlier in first place', async () => {
    const [node] = batchNorm.make(new Random(2), [8, 1, 20000], 1, 0);
    node.inputs.x.data[0] = 1e4;
    await expectMatchesCpu(node);
  });
});

describe('AllReduce', () => {
  it.each([[[0]], [[3, 5]]])('is the identity on one rank, for %j', (dims) =>
    expectMatchesCpu({ op: allReduce, inputs: { x: new Random(0).tensor(dims) }, attributes: {} }),
  );
});
