import { expect } from 'vitest';
import { bytesOf, type TensorData } from '../../graph/tensor.js';
import { expectClose } from '../support/compare.js';
import type { KernelCase } from './cases.js';
import { INSTRUCTION_SETS, runFunction, runKernel } from './run.js';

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

export async function expectMatchesFunction(node: KernelCase) {
  const expected = partsOf(await runFunction(node));
  for (const instructionSet of INSTRUCTION_SETS) {
    const got = partsOf(await runKernel(node, { instructionSet }));
    for (const [name, tensor] of Object.entries(expected)) {
      expectClose(got[name], tensor, `${name} of ${node.op.key} on ${instructionSet}`, toleranceOf(tensor));
    }
  }
}

export async function expectSameBitsOnAnyThreads(node: KernelCase) {
  const alone = await runKernel(node);
  for (const threads of [2, 5]) {
    for (const [name, tensor] of Object.entries(await runKernel(node, { threads }))) {
      expect(Buffer.compare(bytesOf(tensor), bytesOf(alone[name])), `${name} on ${threads} threads`).toBe(0);
    }
  }
}
