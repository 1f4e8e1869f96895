import { convert, type Conversion } from '../../converters/convert.js';
import type { Annotation, DetectionDataset } from '../../data/dataset.js';
import type { Detection } from '../../data/detection/boxes.js';
import { judgeDetections } from '../../data/metrics/coco.js';
import type { Picture } from '../../data/pictures/picture.js';
import { range } from '../../graph/shapes/dims.js';
import type { OptimizerOptions } from '../../training/step/optimizers.js';
import type { BaseTrainer } from '../../training/trainer/trainer.js';
import { DIGIT_NAMES, type DigitSets } from './digits.js';
import { SCENE_SIDE, sceneDataset } from './scenes.js';

export const BATCH_SIZE = 16;
/** Every scene is new, and a mirrored digit is another shape. */
export const FIT_OPTIONS = { batchSize: BATCH_SIZE, augment: false };

const TRAINING_SEED = 1;
const UNSEEN_SEED = 2;
/** The digits of a scene never overlap. */
const PREDICT_OPTIONS = { threshold: 0.3, nms: 0.3, acrossClasses: true };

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
  return { type: 'adamw', learningRate: 0.006, weightDecay: 0.05, clipGlobalNorm: 0, schedule };
}

/** New scenes for every step, made of the training digits. */
export function trainingScenes(digits: DigitSets, steps: number): DetectionDataset {
  return sceneDataset(digits.training, steps * BATCH_SIZE, TRAINING_SEED);
}

export function unseenScenes(digits: DigitSets, count: number): DetectionDataset {
  return sceneDataset(digits.unseen, count, UNSEEN_SEED);
}

export interface JudgedScene {
  picture: Picture;
  right: Detection[];
  wrong: Detection[];
  missed: Annotation[];
}

/** What the detector finds with the weights that it has now, judged at an IoU of 0.5. */
export async function judgeScenes(
  trainer: BaseTrainer,
  { samples }: DetectionDataset,
): Promise<JudgedScene[]> {
  const scenes = range(0, samples.length).map((index) => samples.at(index)!);
  const found = await trainer.predict(
    scenes.map(({ picture }) => picture),
    PREDICT_OPTIONS,
  );
  return scenes.map(({ picture, objects }, i) => ({
    picture,
    ...judgeDetections({ objects, detections: found[i] as Detection[] }),
  }));
}

/** A share is NaN where there is nothing to divide by. */
export function accuracyOf(scenes: readonly JudgedScene[]): {
  precision: number;
  recall: number;
  digits: number;
} {
  const [right, wrong, missed] = (['right', 'wrong', 'missed'] as const).map(
    (kind) => scenes.flatMap((scene): unknown[] => scene[kind]).length,
  );
  return { precision: right / (right + wrong), recall: right / (right + missed), digits: right + missed };
}

/** For a Trainer that is fed step by step, by `batchMaker`. */
export const CLASSES_ONLY: DetectionDataset = {
  kind: 'boxes',
  name: 'the scenes',
  classes: DIGIT_NAMES,
  samples: [],
};
