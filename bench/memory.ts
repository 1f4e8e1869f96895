// Trains the digit detector for 5,000 steps, evaluating and saving as it goes, and shows that memory stays flat.
import { Command } from 'commander';
import { integer } from '../cli/options.js';
import { table } from '../graph/table.js';
import { loadDetector, loadDigits } from '../models/digit-detector/node-files.js';
import {
  FIT_OPTIONS,
  judgeScenes,
  optimizerFor,
  trainingScenes,
  unseenScenes,
} from '../models/digit-detector/recipe.js';
import { Trainer } from '../training/trainer/node-trainer.js';
import { median } from './harness/median.js';

const SAMPLES = 10;
const BATCH_SIZE = 4;
const MIB = 2 ** 20;
/** Above the swing of garbage collection. Over the default run, it is a leak of 7 kB a step. */
const ALLOWED_GROWTH_MIB = 20;

async function main({ steps }: { steps: number }): Promise<void> {
  const digits = loadDigits();
  const scenes = unseenScenes(digits, BATCH_SIZE);
  const data = trainingScenes(digits, steps);
  const trainer = await Trainer.create(loadDetector().model, { data, optimizer: optimizerFor(steps) });
  const resident: number[] = [];
  const rows = [['step', 'resident MiB']];
  for (let sample = 1; sample <= SAMPLES; sample++) {
    await trainer.fit(data, {
      ...FIT_OPTIONS,
      batchSize: BATCH_SIZE,
      steps: Math.ceil((steps * sample) / SAMPLES),
    });
    await judgeScenes(trainer, scenes);
    await trainer.save();
    resident.push(process.memoryUsage.rss() / MIB);
    rows.push([String(trainer.steps), resident[sample - 1].toFixed(1)]);
  }
  await trainer.release();

  const growth = median(resident.slice(-3)) - median(resident.slice(1, 4));
  console.log([...table(rows), `From early to late: ${growth.toFixed(1)} MiB.`].join('\n'));
  if (growth > ALLOWED_GROWTH_MIB) process.exitCode = 1;
}

await new Command('bench/memory.ts')
  .option('--steps <count>', 'how long to train', integer(SAMPLES), 5000)
  .action(main)
  .parseAsync();
