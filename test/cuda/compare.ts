import { bytesOf, type TensorData } from '../../graph/tensor.js';
import type { KernelCase } from '../kernels/cases.js';
import { runKernel } from '../kernels/run.js';
import type { Tensors } from '../support/cases.js';
import { expectClose } from '../support/compare.js';
import { runNode, type Settings } from './device.js';

/** Two right answers in float16 can be one step apart. */
const toleranceOf = ({ type }: TensorData) => (type === 'float16' ? 2 ** -10 : 2e-5);

/** Sets the counts apart, which would set the tolerance for all the statistics. */
function withCountsApart({ statistics, ...outputs }: Tensors): Tensors {
  if (!statistics) return outputs;
  const channels = statistics.dims[1];
  const rows = (from: number, to: number) => ({
    ...statistics,
    dims: [to - from, channels],
    data: statistics.data.subarray(from * channels, to * channels),
  });
  return { ...outputs, mean: rows(0, 1), inverseDeviation: rows(2, 3), count: rows(3, 4) };
}

export function expectOutputsClose(got: Tensors, expected: Tensors): void {
  const parts = withCountsApart(got);
  for (const [name, tensor] of Object.entries(withCountsApart(expected))) {
    expectClose(parts[name], tensor, name, toleranceOf(tensor));
  }
}

export function expectSameBits(got: Tensors, expected: Tensors): void {
  for (const [name, tensor] of Object.entries(expected)) {
    if (Buffer.compare(bytesOf(got[name]), bytesOf(tensor)) !== 0) throw new Error(`${name} has other bits`);
  }
}

export async function expectMatchesCpu(node: KernelCase, settings?: Settings): Promise<void> {
  expectOutputsClose(await runNode(node, settings), await runKernel(node));
}
