// The batch and the length of a recipe's run, from the number of samples and the memory that each takes.
import { builderFor } from '../../../custom-ops/definitions/index.js';
import type { Loader } from '../../../data/batches.js';
import { InputError } from '../../../graph/errors.js';
import type { Model } from '../../../graph/model.js';
import { isStatic } from '../../../graph/shapes/dims.js';
import { elementCount } from '../../../graph/tensor/tensor.js';
import type { Training, Tuning } from '../../tasks/task.js';

/** For each number that a layer gives: itself, what its norm and activation make of it, and a gradient, in float32. */
const BYTES_FOR_AN_OUTPUT = 16;
/** Batch statistics need two samples. */
const LEAST_BATCH = 2;
/** A large dataset gets fewer epochs, down to the least, so as to show no more samples than this. */
const [MOST_SAMPLES, LEAST_EPOCHS] = [100_000, 3];

/** Of the layers whose sizes follow from the first sample's. */
async function bytesPerSample({ graph }: Model, loader: Loader): Promise<number> {
  const feeds = new Map(
    Object.entries(await loader.load({ indices: [0], whole: [0], randomFor: () => () => 0 })),
  );
  const inputs = graph.inputs.map((input) => ({ ...input, dims: feeds.get(input.name)?.dims ?? input.dims }));
  try {
    const g = builderFor({ ...graph, inputs, outputs: [], valueInfo: [] });
    return graph.nodes
      .filter(({ opType }) => /^(Conv|ConvTranspose|Gemm|MatMul|Resize|LSTM|GRU)$/.test(opType))
      .map(({ outputs }) => (outputs[0] ? g.value(outputs[0]).dims : undefined))
      .reduce((sum, dims) => sum + (isStatic(dims) ? BYTES_FOR_AN_OUTPUT * elementCount(dims) : 0), 0);
  } catch (error) {
    // A model whose batch is fixed takes no single sample, and has no choice of batch either.
    if (error instanceof InputError) return 0;
    throw error;
  }
}

function powerOfTwoUpTo(value: number): number {
  return 2 ** Math.floor(Math.log2(value));
}

/** A small dataset gets small batches, and so more steps for the same work. */
export async function sizeRun(
  model: Model,
  loader: Loader,
  { epochs, leastSteps, batch: { share, least, most } }: Tuning,
  memory: number,
): Promise<Omit<Training, 'loader'>> {
  const suited = Math.min(Math.max(share * Math.sqrt(loader.length), least), most);
  const fitting = loader.length > 0 ? memory / (await bytesPerSample(model, loader)) : most;
  return {
    batchSize: Math.max(powerOfTwoUpTo(Math.min(suited, fitting)), LEAST_BATCH),
    epochs: Math.min(epochs, Math.max(Math.round(MOST_SAMPLES / loader.length), LEAST_EPOCHS)),
    leastSteps,
  };
}
