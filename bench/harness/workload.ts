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
  /** Which table it stands in. The first two also meet `torch.compile`, and have their memory and growth measured. */
  table: 'steps' | 'main' | 'variants' | 'overhead';
  /** How many times larger the batch is made to measure growth. 10 by default. */
  growth?: number;
  /** The model is an export of PyTorch's, and a step takes long: stock onnxruntime stays out. */
  exported?: boolean;
  /** How closely the contenders' results must agree. 1e-4 by default. */
  tolerance?: number;
  /** Lowers the instruction set, for us and for PyTorch. */
  instructionSet?: 'avx2';
  /** A function in a Python file of bench/workloads/: `(tensors, prepare, **settings) -> step`. */
  peer?: { file: string; function: string; settings?: Record<string, unknown> };
  /** `scale` multiplies the batch. `python` is a program that has PyTorch. */
  prepare(scale: number, python?: string): Job | Promise<Job>;
  /** By default, a step runs the model on the tensors. */
  start?(runtime: Runtime, job: Job): Promise<Step>;
  /** The gradient of every weight. The peer's file then has a function `gradients` too. */
  gradients?(job: Job): Promise<Tensors>;
  /** For random results: what to compare with PyTorch's in their place. */
  summarize?(results: Tensors): Tensors;
}

export type Work = Omit<Workload, 'name' | 'table'>;

export function inTable(table: Workload['table'], works: Record<string, Work>): Workload[] {
  return Object.entries(works).map(([name, work]) => ({ ...work, name, table }));
}
