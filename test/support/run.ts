import { Tensor, type InferenceSession } from 'onnxruntime-common';
import type { TensorData } from '../../graph/tensor/tensor.js';
import type { Tensors } from './cases.js';

export function toFeeds(tensors: Tensors): Record<string, Tensor> {
  return Object.fromEntries(
    Object.entries(tensors).map(([name, { type, data, dims }]) => [
      name,
      new Tensor(type, data as never, dims),
    ]),
  );
}

/** Runs a session once on those of `tensors` that it takes, and releases it. */
export async function runOnce(pending: Promise<InferenceSession>, tensors: Tensors): Promise<Tensors> {
  const session = await pending;
  try {
    const taken = Object.entries(tensors).filter(([name]) => session.inputNames.includes(name));
    const outputs = await session.run(toFeeds(Object.fromEntries(taken)));
    return Object.fromEntries(
      Object.entries(outputs).map(([name, { type, dims, data }]) => [
        name,
        { type, dims, data } as TensorData,
      ]),
    );
  } finally {
    await session.release();
  }
}

/** Runs a model on onnxruntime-node as it comes, where custom ops are their functions. */
export async function runOnStock(
  model: Uint8Array,
  tensors: Tensors,
  options: InferenceSession.SessionOptions = {},
): Promise<Tensors> {
  const ort = await import('onnxruntime-node');
  return runOnce(
    ort.InferenceSession.create(model, { executionProviders: ['cpu'], intraOpNumThreads: 1, ...options }),
    tensors,
  );
}
