import { describe, expect, it } from 'vitest';
import { checkAgreement } from '../../bench/harness/agreement.js';
import { allReduce } from '../../custom-ops/definitions/index.js';
import { bytesOf, type TensorData } from '../../graph/tensor.js';
import { expectClose } from '../support/compare.js';
import { Random } from '../support/random.js';
import {
  batchNorm,
  dropBlock,
  FAMILIES,
  sigmoidFocal,
  smoothL1,
  softmaxFocal,
  type KernelCase,
} from './cases.js';
import { INSTRUCTION_SETS, requiresKernels, runFunction, runKernel } from './run.js';

/** Two right answers in float16 can be one step apart. */
const toleranceOf = ({ type }: TensorData) => (type === 'float16' ? 2 ** -10 : 2e-5);

/** Its rows differ too much in size to share a tolerance. The remainder is checked in accuracy.test.ts. */
function partsOf({ statistics, ...outputs }: Record<string, TensorData>): Record<string, TensorData> {
  if (!statistics) return outputs;
  const channels = statistics.dims[1];
  const row = (i) => ({
    ...statistics,
    dims: [channels],
    data: statistics.data.subarray(i * channels, (i + 1) * channels),
  });
  return { ...outputs, mean: row(0), inverseDeviation: row(2), count: row(3) };
}

async function expectMatchesFunction(node: KernelCase) {
  const expected = partsOf(await runFunction(node));
  for (const instructionSet of INSTRUCTION_SETS) {
    const got = partsOf(await runKernel(node, { instructionSet }));
    for (const [name, tensor] of Object.entries(expected)) {
      expectClose(got[name], tensor, `${name} of ${node.op.key} on ${instructionSet}`, toleranceOf(tensor));
    }
  }
}

async function expectSameBitsOnAnyThreads(node: KernelCase) {
  const alone = await runKernel(node);
  for (const threads of [2, 5]) {
    for (const [name, tensor] of Object.entries(await runKernel(node, { threads }))) {
      expect(Buffer.compare(bytesOf(tensor), bytesOf(alone[name])), `${name} on ${threads} threads`).toBe(0);
    }
  }
}

describe.each(FAMILIES)('the $name kernels', ({ shapes, make }) => {
  requiresKernels();
  const cases = shapes.map(([dims, axis], turn) => ({ dims, axis, turn }));

  it.each(cases)('match their functions on $dims, $axis', async ({ dims, axis, turn }) => {
    for (const node of make(new Random(turn), dims, axis, turn)) await expectMatchesFunction(node);
  });

  const large = cases.filter(({ dims }) => dims.reduce((a, b) => a * b, 1) > 4000);
  it.each(large)('give the same bits on any number of threads on $dims', async ({ dims, axis, turn }) => {
    for (const node of make(new Random(turn), dims, axis, 0)) await expectSameBitsOnAnyThreads(node);
  });
});

describe('outputs that are streamed past the cache', () => {
  requiresKernels();
  // The odd sizes leave some rows off the alignment that streaming needs.
  it.each([
    { family: smoothL1, dims: [2100001], axis: 0 },
    { family: sigmoidFocal, dims: [1, 9, 233401], axis: 1 },
    { family: softmaxFocal, dims: [1, 9, 233401], axis: 1 },
    { family: dropBlock, dims: [3, 9, 279, 279], axis: 3 },
    { family: batchNorm, dims: [3, 9, 77801], axis: 1 },
  ])('are right for $family.name', async ({ family, dims, axis }) => {
    const [, gradient] = family.make(new Random(7), dims, axis, 6);
    const expected = await runFunction(gradient);
    for (const instructionSet of INSTRUCTION_SETS) {
      checkAgreement(instructionSet, await runKernel(gradient, { instructionSet }), expected, 2e-5);
    }
  });
});

describe('the AllReduce kernel', () => {
  requiresKernels();
  it.each([[[0]], [[3, 5]]])('is the identity on one rank, for %j', (dims) =>
    expectMatchesFunction({ op: allReduce, inputs: { x: new Random(0).tensor(dims) }, attributes: {} }),
  );
});
