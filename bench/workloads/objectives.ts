// What the timed steps are trained to, and on which batches. training.py has the same losses.
import { range } from '../../graph/shapes/dims.js';
import { elementCount, tensorOf, type TensorData } from '../../graph/tensor/tensor.js';
import type { TrainerOptions } from '../../training/trainer/node-trainer.js';
import type { Tensors } from '../harness/workload.js';
import { floats } from './data.js';

export interface Objective {
  options: Pick<TrainerOptions, 'loss' | 'frozen'>;
  /** For an input of this shape. */
  batch(dims: number[]): Tensors;
}

const CLASSES = 10;
const CROSS_ENTROPY: Objective['options'] = { loss: { type: 'SparseSoftmaxCrossEntropy' } };

function integers(dims: number[], at = (i: number): number => (i * 7) % CLASSES): TensorData {
  return tensorOf('int64', dims, range(0, elementCount(dims)).map(at));
}

export const CLASSIFYING: Objective = {
  options: CROSS_ENTROPY,
  batch: (dims) => ({ image: floats(0, dims), labels: integers(dims.slice(0, 1)) }),
};

export const SEGMENTING: Objective = {
  options: CROSS_ENTROPY,
  batch: (dims) => ({ image: floats(0, dims), labels: integers(dims.toSpliced(1, 1)) }),
};

/** Eight characters in each picture. Class 0 is the blank. */
export const READING: Objective = {
  options: { loss: { type: 'CTCLoss' } },
  batch: (dims) => ({
    image: floats(0, dims),
    labels: integers([dims[0], 8], (i) => 1 + ((i * 7) % CLASSES)),
  }),
};

/** The texts end in up to 70 tokens of padding. */
export const CLASSIFYING_TEXT: Objective = {
  options: CROSS_ENTROPY,
  batch([count, length]) {
    const isPadding = (i: number): boolean => i % length >= length - 10 * (Math.floor(i / length) % 8);
    return {
      tokens: integers([count, length], (i) => (isPadding(i) ? 0 : 1 + ((i * 7919) % 30_000))),
      labels: integers([count]),
    };
  },
};

/** One anchor in 200 holds an object, and the next is ignored. The first two stages are frozen, as in torchvision. */
export const DETECTING: Objective = {
  options: {
    loss: [
      { type: 'SigmoidFocalLoss', input: 'logits', axis: -1 },
      {
        type: 'SmoothL1Loss',
        input: 'deltas',
        labels: 'boxes',
        beta: 0.11,
        outsideWeights: 'shares',
        reduction: 'sum',
      },
    ],
    frozen: [/^backbone\.body\.(conv1|layer1)/],
  },
  batch(dims) {
    const [count, , height, width] = dims;
    const cells = [8, 16, 32, 64, 128].map(
      (stride) => Math.ceil(height / stride) * Math.ceil(width / stride),
    );
    const anchors = [count, 9 * cells.reduce((sum, level) => sum + level)];
    const labels = integers(anchors, (i) => [1 + ((i / 200) % 80), -1][i % 200] ?? 0);
    const positives = Math.ceil(labels.data.length / 200);
    const shares = range(0, 4 * labels.data.length).map((i) => (labels.data[i >> 2] > 0 ? 1 / positives : 0));
    return {
      image: floats(0, dims),
      labels,
      boxes: floats(1, [...anchors, 4]),
      shares: tensorOf('float32', [...anchors, 4], shares),
    };
  },
};
