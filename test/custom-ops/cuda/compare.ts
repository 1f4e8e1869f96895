import type { KernelCase } from '../kernels/cases.js';
import { expectOutputsClose } from '../kernels/expectations.js';
import { runKernel } from '../kernels/run.js';
import { runNode, type Settings } from './device.js';

export async function expectMatchesCpu(node: KernelCase, settings?: Settings): Promise<void> {
  expectOutputsClose(await runNode(node, settings), await runKernel(node));
}
