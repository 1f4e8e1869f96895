import { convert, type Conversion } from '../../converters/convert.js';
import type { TensorData } from '../../graph/tensor/tensor.js';
import type { OptimizerOptions } from '../../training/step/optimizers.js';
import { randomStream } from '../../data/random.js';
import type { BaseTrainer } from '../../training/trainer/trainer.js';
import { decodeDetections, type Detection } from './detections.js';
import type { DigitSets } from './digits.js';
import { makeScenes, SCENE_SIDE, type Scene } from './scenes.js';
import { imageBatch, trainingBatch } from './targets.js';

export const BATCH_SIZE = 16;
export const PREDICTIONS = ['scores', 'boxes'];

const TRAINING_STREAM = 1;
const UNSEEN_STREAM = 2;

/** From the contents of graph.pbtxt and weights.pkl. */
export function convertDetector(graph: string | Uint8Array, weights: Uint8Array): Conversion {
  return convert(graph, {
    weights,
    inputs: { image: { type: 'float32', dims: ['N', 1, SCENE_SIDE, SCENE_SIDE] } },
  });
}

/** For a run of this many steps. */
export function optimizerFor(steps: number): OptimizerOptions {
  const schedule = { type: 'cosine', steps, warmupSteps: Math.ceil(steps / 20) } as const;
  return { type: 'adamw', learningRate: 0.006, weightDecay: 0.05, schedule };
}

/** New scenes for every step, made of the training digits. */
export function batchAt(
  digits: DigitSets,
  step: number,
  size: number = BATCH_SIZE,
): Record<string, TensorData> {
  return trainingBatch(makeScenes(digits.training, size, randomStream(TRAINING_STREAM, step)));
}

export function unseenScenes(digits: DigitSets, count: number): Scene[] {
  return makeScenes(digits.unseen, count, randomStream(UNSEEN_STREAM));
}

/** What the detector finds with the weights that it has now. */
export async function detect(trainer: BaseTrainer, scenes: readonly Scene[]): Promise<Detection[][]> {
  const { scores, boxes } = await trainer.evaluate({ image: imageBatch(scenes) }, PREDICTIONS);
  return decodeDetections(scores.data as Float32Array, boxes.data as Float32Array);
}
