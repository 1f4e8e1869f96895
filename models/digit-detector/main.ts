// `npm start`: converts the digit detector, trains it, and shows what it finds. `npm start -- --steps 300` is quicker.
import { Command } from 'commander';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { integer, precisionOption } from '../../cli/options.js';
import { drawLossCurve } from '../../cli/picture/loss-curve.js';
import { Progress } from '../../cli/train/progress.js';
import { runtimeInfo } from '../../custom-ops/node/index.js';
import { Trainer, type TrainerOptions } from '../../training/trainer/node-trainer.js';
import { loadDetector, loadDigits } from './node-files.js';
import { drawScenes } from './node-picture.js';
import {
  accuracyOf,
  BATCH_SIZE,
  FIT_OPTIONS,
  judgeScenes,
  optimizerFor,
  trainingScenes,
  unseenScenes,
} from './recipe.js';

interface Flags extends Pick<TrainerOptions, 'precision'> {
  steps: number;
  out: string;
}

const USUAL_STEPS = 5000;
const TEST_SCENES = 500;
const PICTURED_SCENES = 8;

function writeAll(folder: string, files: Record<string, Uint8Array>): void {
  mkdirSync(folder, { recursive: true });
  for (const [name, contents] of Object.entries(files)) writeFileSync(join(folder, name), contents);
  console.log(
    `Wrote ${Object.keys(files)
      .map((name) => join(folder, name))
      .join(', ')}.`,
  );
}

async function main({ steps, out, precision }: Flags): Promise<void> {
  const { model, report } = loadDetector();
  console.log(`Converted models/digit-detector/graph.pbtxt. Its custom ops: ${report.customOps.join(', ')}.`);
  const { backend, instructionSet } = runtimeInfo();
  console.log(
    `Running on ${backend === 'native' ? `the native kernels (${instructionSet})` : `their ONNX functions (${backend})`}.`,
  );

  const digits = loadDigits();
  const data = trainingScenes(digits, steps);
  const trainer = await Trainer.create(model, { data, precision, optimizer: optimizerFor(steps) });
  for (const note of trainer.notes) console.log(note);
  console.log(`Training on scenes of ${digits.training.length} MNIST digits, ${BATCH_SIZE} scenes a step.`);
  const [progress, started] = [new Progress(), performance.now()];
  const { curve } = await trainer
    .fit(data, {
      ...FIT_OPTIONS,
      steps,
      onStep: ({ step, meanLoss }) => progress.update(step, meanLoss, steps),
    })
    .finally(() => progress.stop());
  console.log(`Trained for ${steps} steps in ${Math.round((performance.now() - started) / 1000)} s.`);

  const scenes = await judgeScenes(trainer, unseenScenes(digits, TEST_SCENES));
  const accuracy = accuracyOf(scenes);
  const shares = [accuracy.precision, accuracy.recall].map((share) => `${(100 * share || 0).toFixed(1)}%`);
  console.log(`On ${accuracy.digits} unseen digits at IoU 0.5: precision ${shares[0]}, recall ${shares[1]}.`);

  writeAll(out, {
    'detections.png': await drawScenes(scenes.slice(0, PICTURED_SCENES)),
    'loss.png': await drawLossCurve(curve),
    'digit-detector.onnx': await trainer.export(),
  });
  await trainer.release();
}

await new Command('npm start --')
  .option('--steps <count>', 'how long to train', integer(1), USUAL_STEPS)
  .option('--out <folder>', 'where to write the pictures and the trained model', 'out')
  .addOption(precisionOption())
  .action(main)
  .parseAsync();
