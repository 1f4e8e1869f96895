import { createRequire } from 'node:module';
import type * as Ort from 'onnxruntime-common';
import type { ProcessGroup } from '../process-group.js';

const ort = createRequire(import.meta.url)('onnxruntime-node') as typeof Ort;

export type { ProcessGroup } from '../process-group.js';
export type Tensor = Ort.Tensor;
export const Tensor = ort.Tensor;

export interface SessionOptions extends Omit<Ort.InferenceSession.SessionOptions, 'executionProviders'> {
  device?: 'cpu' | 'cuda' | 'wasm';
  group?: ProcessGroup;
}

export function createSession(
  model: Uint8Array | string,
  options: SessionOptions = {},
): Promise<Ort.InferenceSession> {
  return ort.InferenceSession.create(model as Uint8Array, options);
}
