import { createSession, runtimeInfo } from '../../../custom-ops/node/index.js';
import type { Tensors } from '../../support/cases.js';
import { requires } from '../../support/requires.js';
import { runOnce, runOnStock } from '../../support/run.js';
import { singleOpModel } from '../../support/single-op.js';
import type { KernelCase } from './cases.js';

const ALL = ['portable', 'avx2', 'avx512'];
const { backend, instructionSet: widest } = runtimeInfo();

/** Those that this processor has. */
export const INSTRUCTION_SETS = ALL.slice(0, ALL.indexOf(widest) + 1);

export const requiresKernels = () => requires('the native build', backend === 'native');

export async function withInstructionSet<T>(name: string, action: () => T | Promise<T>): Promise<T> {
  const before = process.env.DRAGON_ONNX_ISA;
  process.env.DRAGON_ONNX_ISA = name;
  try {
    return await action();
  } finally {
    process.env.DRAGON_ONNX_ISA = before ?? '';
  }
}

const models = new WeakMap<KernelCase, Uint8Array>();

/** Every size is left open, so that it is the kernel that checks them. */
export function modelOfCase(node: KernelCase): Uint8Array {
  const open = Object.entries(node.inputs).map(([name, { type, dims }]) => [
    name,
    { type, dims: dims.map(() => null) },
  ]);
  if (!models.has(node)) models.set(node, singleOpModel(node.op, Object.fromEntries(open), node.attributes));
  return models.get(node);
}

export function runKernel(node: KernelCase, { instructionSet = widest, threads = 1 } = {}): Promise<Tensors> {
  const options = { intraOpNumThreads: threads, logSeverityLevel: 4 } as const;
  return withInstructionSet(instructionSet, () =>
    runOnce(createSession(modelOfCase(node), options), node.inputs),
  );
}

export const runFunction = (node: KernelCase) => runOnStock(modelOfCase(node), node.inputs);
