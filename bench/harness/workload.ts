import type { InferenceSession } from 'onnxruntime-common';
import type { TensorData } from '../../graph/tensor/tensor.js';

export const THREADS = 2;

export type Tensors = Record<string, TensorData>;

/** What every contender is given. */
export interface Job {
  model: Uint8Array;
  tensors: Tensors;
  /** The least that the work must read and write. */
  bytesMoved?: number;
}

/** Our backend or stock onnxruntime-node, on `THREADS` threads. */
export interface Runtime {
  name: 'ours' | 'stock';
  createSession(model: Uint8Array, options?: InferenceSession.SessionOptions): Promise<InferenceSession>;
}

/** The work that is timed. The results of its first call are compared between the contenders. */
export type Step = () => Promise<Tensors>;

export interface Workload {
  name: string;
  description: string;
  /** Which table it stands in. The `main` ones are charted, and also run at ten times the size. */
  table: 'main' | 'variants' | 'overhead';
  /** Lowers the instruction set, for us and for PyTorch. */
  instructionSet?: 'avx2';
  /** A function in a Python file of bench/workloads/: `(tensors, **settings) -> step`. */
  peer?: { file: string; function: string; settings?: Record<string, unknown> };
  /** `scale` multiplies the batch. */
  prepare(scale: number): Job | Promise<Job>;
  /** By default, a step runs the model on the tensors. */
  start?(runtime: Runtime, job: Job): Promise<Step>;
  /** For random results: what to compare with PyTorch's in their place, to 2%. */
  summarize?(results: Tensors): Tensors;
}
