import { bytesOf, type TensorData } from '../../../graph/tensor/tensor.js';
import type { Tensors } from '../../support/cases.js';
import { expectClose } from '../../support/compare.js';
import type { KernelCase } from './cases.js';
import { INSTRUCTION_SETS, runFunction, runKernel } from './run.js';

/** Two right answers in float16 can be one step apart. */
const toleranceOf = ({ type }: TensorData) => (type === 'float16' ? 2 ** -10 : 2e-5);

/** Its rows differ too much in size to share a tolerance. The remainder is checked in accuracy.test.ts. */
function partsOf({ statistics, ...outputs }: Tensors): Tensors {
  if (!statistics) return outputs;
  const channels = statistics.dims[1];
  const row = (i) => ({
    ...statistics,
    dims: [channels],
    data: statistics.data.subarray(i * channels, (i + 1) * channels),
  });
  return { ...outputs, mean: row(0), inverseDeviation: row(2), count: row(3) };
}

export function expectOutputsClose(got: Tensors, expected: Tensors, where = 'the node') {
  const parts = partsOf(got);
  for (const [name, tensor] of Object.entries(partsOf(expected))) {
    expectClose(parts[name], tensor, `${name} of ${where}`, toleranceOf(tensor));
  }
}

export function expectSameBits(got: Tensors, expected: Tensors, where = 'the node') {
  for (const [name, tensor] of Object.entries(expected)) {
    if (Buffer.compare(bytesOf(got[name]), bytesOf(tensor)) !== 0)
      throw new Error(`${name} of ${where} has other bits`);
  }
}

export async function expectMatchesFunction(node: KernelCase) {
  const expected = await runFunction(node);
  for (const instructionSet of INSTRUCTION_SETS) {
    expectOutputsClose(
      await runKernel(node, { instructionSet }),
      expected,
      `${node.op.key} on ${instructionSet}`,
    );
  }
}

export async function expectSameBitsOnAnyThreads(node: KernelCase) {
  const alone = await runKernel(node);
  for (const threads of [2, 5]) {
    expectSameBits(await runKernel(node, { threads }), alone, `${node.op.key} on ${threads} threads`);
  }
}
