import { upstreamInputs } from '../../../graph/edit.js';
import { RANDOM_STATE } from '../../../graph/metadata/training-info.js';
import type { Graph, Model, Value } from '../../../graph/model.js';
import type { TensorData } from '../../../graph/tensor/tensor.js';

/** A model and a way to run its test phase, whether its weights lie in a file or in a Trainer. */
export interface Network {
  model: Model;
  /** `outputs` may name inner tensors. */
  run(feeds: Record<string, TensorData>, outputs: readonly string[]): Promise<Record<string, TensorData>>;
}

/** The inputs that data must feed for these tensors. */
export function fedInputs(graph: Graph, tensors: readonly string[]): Value[] {
  return upstreamInputs(graph, tensors).filter(({ name }) => name !== RANDOM_STATE);
}

/** The batch size, where the model has fixed it. */
export function fixedBatchOf({ graph }: Model, input: string): number | undefined {
  const size = graph.inputs.find(({ name }) => name === input)?.dims?.[0];
  return typeof size === 'number' ? size : undefined;
}

/** Fills a short batch up with its first sample. */
export function padded<T>(samples: readonly T[], size: number = samples.length): T[] {
  return Array.from({ length: size }, (_, i) => samples[i] ?? samples[0]);
}

export function inBatches<T>(samples: readonly T[], size: number): T[][] {
  return Array.from({ length: Math.ceil(samples.length / size) }, (_, i) =>
    samples.slice(i * size, (i + 1) * size),
  );
}
