import { describe, expect, it } from 'vitest';
import { checkAgreement } from '../../../bench/harness/agreement.js';
import { allReduce } from '../../../custom-ops/definitions/index.js';
import { toNumbers } from '../../../graph/tensor/tensor.js';
import { Random } from '../../support/random.js';
import { batchNorm, dropBlock, FAMILIES, sigmoidFocal, smoothL1, softmaxFocal } from './cases.js';
import { expectMatchesFunction, expectSameBitsOnAnyThreads } from './expectations.js';
import { INSTRUCTION_SETS, requiresKernels, runFunction, runKernel } from './run.js';
import { SPOILED_CASES } from './spoiled-cases.js';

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

describe('a value that no kernel may take', () => {
  requiresKernels();
  it.each(SPOILED_CASES)('raises: $fault', ({ node, message }) =>
    expect(runKernel(node)).rejects.toThrow(message),
  );

  // MaxRoiPool raises for itself.
  it.each(SPOILED_CASES.filter(({ node }) => !('rois' in node.inputs)))(
    'is NaN in the function: $fault',
    async ({ node }) => {
      for (const output of Object.values(await runFunction(node)))
        expect(toNumbers(output)).toContainEqual(NaN);
    },
  );
});
