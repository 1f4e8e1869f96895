import { attachFunctions, builderFor } from '../../custom-ops/definitions/index.js';
import { dropBlock, dropout, trainingBatchNorm } from '../../custom-ops/layers/blocks.js';
import type { GraphBuilder } from '../../graph/builder.js';
import { modelOf } from '../../graph/edit.js';
import { writeModel } from '../../graph/onnx/write.js';
import type { DataType } from '../../graph/tensor/data-type.js';
import { bytesOf, tensorOf, toNumbers, type TensorData } from '../../graph/tensor/tensor.js';
import { Trainer, type TrainerOptions } from '../../training/trainer/node-trainer.js';
import { Random } from '../support/random.js';

export function buildModel(build: (g: GraphBuilder) => void, producer?: string): Uint8Array {
  const g = builderFor();
  build(g);
  return writeModel(attachFunctions({ ...modelOf(g.graph), producer }));
}

export const vector = (...values: number[]) => tensorOf('float32', [values.length], values);

export const numbers = (tensor: unknown) => toNumbers(tensor as TensorData);

/** The loss is `sum(w * x)`, so the gradient of `w` is whatever is fed as `x`. */
export function linearModel(weights: number[], type: DataType = 'float32'): Uint8Array {
  return buildModel((g) => {
    const w = g.initializer('w', tensorOf(type, [weights.length], weights));
    g.output(g.sum(g.mul(w, g.input('x', { type, dims: [weights.length] }))), 'loss');
  });
}

export const CLASSES = 3;

/** A classifier of `[N, 2, 4, 4]` images in the train phase, with no loss. */
export function classifier({ seed = 1, drops = false, synchronize = false, channels = 4 } = {}): Uint8Array {
  const random = new Random(seed);
  return buildModel((g) => {
    const weight = (name: string, dims: number[], mean = 0) =>
      g.initializer(
        name,
        random.tensor(dims, 'float32', () => random.normal(mean, 0.2)),
      );
    const x = g.input('x', { type: 'float32', dims: ['N', 2, 4, 4] });
    const features = g.op('Conv', [x, weight('conv', [channels, 2, 3, 3])], { pads: [1, 1, 1, 1] });
    const [scale, variance] = ['scale', 'variance'].map((name) => weight(name, [channels], 1));
    const [bias, mean] = ['bias', 'mean'].map((name) => weight(name, [channels]));
    const options = { axis: 1, epsilon: 1e-5, momentum: 0.9, synchronize };
    const [normal, ...next] = trainingBatchNorm(g, features, { scale, bias, mean, variance }, options);
    let hidden = g.tanh(normal);
    if (drops)
      hidden = dropBlock(g, hidden, { blockSize: 2, keepProbability: 0.7, decrement: 0.05, stream: 1 });
    hidden = g.op('Flatten', [hidden]);
    if (drops) hidden = dropout(g, hidden, { keepProbability: 0.8, stream: 2 });
    g.output(g.op('MatMul', [hidden, weight('head', [channels * 16, CLASSES])]), 'logits');
    g.output(next[0], 'mean_next');
    g.output(next[1], 'variance_next');
  });
}

/** Images whose label shows in their mean. */
export function labelledImages(count: number, seed: number): { x: TensorData; labels: TensorData } {
  const random = new Random(seed);
  const labels = Array.from({ length: count }, () => random.int(0, CLASSES - 1));
  let index = 0;
  const x = random.tensor([count, 2, 4, 4], 'float32', () =>
    random.normal(labels[Math.floor(index++ / 32)] - 1),
  );
  return { x, labels: tensorOf('int64', [count], labels) };
}

export const CROSS_ENTROPY = { type: 'SparseSoftmaxCrossEntropy' } as const;

export async function withTrainer<T>(
  model: Uint8Array | string,
  options: TrainerOptions,
  use: (trainer: Trainer) => Promise<T>,
): Promise<T> {
  const trainer = await Trainer.create(model, { intraOpNumThreads: 1, ...options });
  try {
    return await use(trainer);
  } finally {
    await trainer.release();
  }
}

/** For comparing weights bit for bit. */
export async function bitsOf(trainer: Trainer): Promise<Record<string, string>> {
  const weights = Object.entries(await trainer.parameters());
  return Object.fromEntries(
    weights.map(([name, w]) => [name, Buffer.from(bytesOf(w as TensorData)).toString('hex')]),
  );
}

/** What training took from a weight: after one step of SGD at a rate of 1, its gradient. */
export function descentOf(before: TensorData, after: unknown): TensorData {
  const now = numbers(after);
  return tensorOf(
    'float32',
    before.dims,
    numbers(before).map((value, i) => value - now[i]),
  );
}
