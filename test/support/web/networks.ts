/** Real networks as PyTorch exports them, for WebGPU's tests and benchmark. */
import type { TrainerOptions } from '../../../web.js';
import { judge } from '../python.js';
import type { BatchRecipe } from './page/batches.js';

/** The shape of a batch, by the network's name in bench/workloads/families.py. */
export type Shapes = Record<string, number[]>;

/** Writes NAME.onnx for each. Gives PyTorch's saved activations in bytes, if asked. */
export async function exportNetworks(
  folder: string,
  shapes: Shapes,
  saved = false,
): Promise<Record<string, number>> {
  const requests = Object.entries(shapes).map(([name, dims]) => `${name}=${dims.join('x')}`);
  const printed = await judge(
    '../../bench/workloads/families.py',
    folder,
    ...requests,
    ...(saved ? ['--saved'] : []),
  );
  return JSON.parse(printed.trim().split('\n').at(-1)!);
}

export function taskOf(name: string, dims: number[]): { loss: TrainerOptions['loss']; batch: BatchRecipe } {
  const [count, , height, width] = dims;
  const image = { type: 'float32', dims, low: -1, high: 1 } as const;
  const classes = (...sizes: number[]) =>
    ({ type: 'int64', dims: [count, ...sizes], low: 1, high: 10 }) as const;
  if (name === 'crnn') return { loss: { type: 'CTCLoss' }, batch: { image, labels: classes(5) } };
  if (name === 'retinanet') {
    const cells = [8, 16, 32, 64, 128].map(
      (stride) => Math.ceil(height / stride) * Math.ceil(width / stride),
    );
    const anchors = 9 * cells.reduce((sum, level) => sum + level);
    const targets = { ...image, dims: [count, anchors, 4] };
    return {
      loss: [
        { type: 'SigmoidFocalLoss', input: 'logits', axis: -1 },
        { type: 'SmoothL1Loss', input: 'deltas', labels: 'targets', reduction: 'mean' },
      ],
      batch: { image, labels: classes(anchors), targets },
    };
  }
  const labels = name === 'u-net' ? classes(height, width) : classes();
  return { loss: { type: 'SparseSoftmaxCrossEntropy' }, batch: { image, labels } };
}
