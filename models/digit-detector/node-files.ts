import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import type { Conversion } from '../../converters/convert.js';
import type { Loader } from '../../data/batches.js';
import { detectionLoader } from '../../data/detection/loader.js';
import { readModel } from '../../graph/onnx/read.js';
import { range } from '../../graph/shapes/dims.js';
import { denseObjective } from '../../training/tasks/detection/objectives/dense.js';
import { CLASS_COUNT, splitDigits, type DigitSets } from './digits.js';
import { convertDetector, trainingScenes } from './recipe.js';

export function loadDigits(): DigitSets {
  const mnist = createRequire(import.meta.url)('mnist') as { raw: number[] }[];
  return splitDigits(mnist.map(({ raw }) => raw));
}

export function loadDetector(): Conversion {
  const [graph, weights] = ['graph.pbtxt', 'weights.pkl'].map((name) =>
    readFileSync(new URL(name, import.meta.url)),
  );
  return convertDetector(graph, weights);
}

/** Makes the feeds of single steps, for what measures those. */
export function batchMaker(digits: DigitSets): (step: number, size: number) => ReturnType<Loader['load']> {
  const loader = detectionLoader(
    trainingScenes(digits, Infinity),
    denseObjective(readModel(loadDetector().model)).input(),
    range(0, CLASS_COUNT),
  );
  return (step, size) => {
    const indices = range(step * size, (step + 1) * size);
    return loader.load({ indices, whole: indices });
  };
}
