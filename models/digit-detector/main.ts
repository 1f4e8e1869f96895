// `npm start`: converts the digit detector, trains it, and shows what it finds. `npm start -- --steps 300` is quicker.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Command } from 'commander';
import { integer } from '../../cli/options.js';
import type { Point } from '../../cli/picture/canvas.js';
import { drawLossCurve } from '../../cli/picture/loss-curve.js';
import { Progress } from '../../cli/train/progress.js';
import { runtimeInfo } from '../../custom-ops/node/index.js';
import { Trainer } from '../../training/trainer/node-trainer.js';
import { measureAccuracy } from './detections.js';
import type { DigitSets } from './digits.js';
import { loadDetector, loadDigits } from './node-files.js';
import { drawDetections } from './node-picture.js';
import { BATCH_SIZE, batchAt, detect, optimizerFor, PREDICTIONS, unseenScenes } from './recipe.js';

const USUAL_STEPS = 7000;
const TEST_SCENES = 500;
const PICTURED_SCENES = 8;

async function train(trainer: Trainer, digits: DigitSets, steps: number): Promise<Point[]> {
  const progress = new Progress(steps);
  const history: Point[] = [];
  try {
    while (trainer.steps < steps) {
      const { step, loss } = await trainer.step(batchAt(digits, trainer.steps));
      history.push([step, loss]);
      progress.update(step, loss);
    }
    return history;
  } finally {
    progress.stop();
  }
}

function writeAll(folder: string, files: Record<string, Uint8Array>): void {
  mkdirSync(folder, { recursive: true });
  for (const [name, contents] of Object.entries(files)) writeFileSync(join(folder, name), contents);
  console.log(
    `Wrote ${Object.keys(files)
      .map((name) => join(folder, name))
      .join(', ')}.`,
  );
}

async function main({ steps, out }: { steps: number; out: string }): Promise<void> {
  const { model, report } = loadDetector();
  console.log(`Converted models/digit-detector/graph.pbtxt. Its custom ops: ${report.customOps.join(', ')}.`);
  const { backend, instructionSet } = runtimeInfo();
  console.log(
    `Running on ${backend === 'native' ? `the native kernels (${instructionSet})` : `their ONNX functions (${backend})`}.`,
  );

  const digits = loadDigits();
  const trainer = await Trainer.create(model, { optimizer: optimizerFor(steps) });
  console.log(`Training on scenes of ${digits.training.length} MNIST digits, ${BATCH_SIZE} scenes a step.`);
  const started = performance.now();
  const history = await train(trainer, digits, steps);
  console.log(`Trained for ${steps} steps in ${Math.round((performance.now() - started) / 1000)} s.`);

  const scenes = unseenScenes(digits, TEST_SCENES);
  const detections = await detect(trainer, scenes);
  const accuracy = measureAccuracy(scenes, detections);
  const [precision, recall] = [accuracy.precision, accuracy.recall].map(
    (share) => `${(100 * share).toFixed(1)}%`,
  );
  console.log(`On ${accuracy.digits} unseen digits at IoU 0.5: precision ${precision}, recall ${recall}.`);

  writeAll(out, {
    'detections.png': drawDetections(scenes.slice(0, PICTURED_SCENES), detections),
    'loss.png': drawLossCurve(history),
    'digit-detector.onnx': await trainer.export({ outputs: PREDICTIONS }),
  });
  await trainer.release();
}

await new Command('npm start --')
  .option('--steps <count>', 'how long to train', integer(1), USUAL_STEPS)
  .option('--out <folder>', 'where to write the pictures and the trained model', 'out')
  .action(main)
  .parseAsync();
