// Measures what it costs to train from JPEG files. docs/performance.md gives the figures.
import { execFileSync } from 'node:child_process';
import { linkSync, mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { range } from '../graph/shapes/dims.js';
import { tensorOf } from '../graph/tensor/tensor.js';
import { openDataset, Trainer } from '../node.js';
import { median } from './harness/median.js';
import { describeMachine } from './harness/report.js';
import { floats } from './workloads/data.js';
import { convertNetwork, RESNET_18, SMALL_CNN } from './workloads/networks.js';
import { writePhoto } from './workloads/photo.js';

const [BATCH, ROUNDS, STEPS_PER_ROUND, DISTINCT, FEW] = [16, 5, 4, 32, 1000];

/** Links repeat the first few. */
async function writeFolder(folder: string, count: number): Promise<string> {
  const pathOf = (index: number): string => join(folder, String(index % 2), `${index}.jpg`);
  for (const label of ['0', '1']) mkdirSync(join(folder, label), { recursive: true });
  for (const index of range(0, count)) {
    if (index >= DISTINCT) linkSync(pathOf(index % DISTINCT), pathOf(index));
    else await writePhoto(pathOf(index));
  }
  return folder;
}

async function compareRates(folder: string): Promise<void> {
  const data = await openDataset(folder);
  const options = {
    data,
    pictures: { resize: 256 },
    optimizer: { type: 'sgd', learningRate: 1e-4 },
    intraOpNumThreads: 2,
  } as const;
  const trainer = await Trainer.create(convertNetwork(RESNET_18, 'train').model, options);
  const batch = {
    image: floats(1, [BATCH, ...RESNET_18.dims]),
    labels: tensorOf(
      'int64',
      [BATCH],
      range(0, BATCH).map((i) => i % 2),
    ),
  };
  const [memory, files]: number[][] = [[], []];
  for (let round = 0; round < ROUNDS; round++) {
    for (let step = 0; step < STEPS_PER_ROUND; step++) {
      const start = performance.now();
      await trainer.step(batch);
      memory.push(performance.now() - start);
    }
    // The first step waits for its pictures, and the last two read none ahead.
    const ends: number[] = [];
    await trainer.fit(data, {
      steps: trainer.steps + STEPS_PER_ROUND + 3,
      batchSize: BATCH,
      flip: true,
      crop: true,
      onStep: () => ends.push(performance.now()),
    });
    files.push(...range(0, STEPS_PER_ROUND).map((step) => ends[step + 1] - ends[step]));
  }
  await trainer.release();
  const [held, read] = [memory, files].map((times) => (1000 * BATCH) / median(times));
  console.log(
    `ResNet-18: ${held.toFixed(1)} pictures a second from memory, ${read.toFixed(1)} from JPEG files: ${((100 * read) / held).toFixed(0)}%.`,
  );
}

/** With a small network, whose own memory would not hide the data's. */
async function peakOfEpoch(folder: string): Promise<number> {
  const data = await openDataset(folder);
  const trainer = await Trainer.create(convertNetwork(SMALL_CNN, 'train').model, {
    data,
    pictures: { resize: 256 },
  });
  await trainer.fit(data, { batchSize: BATCH, crop: true });
  return process.resourceUsage().maxRSS / 1024;
}

const [, script, given] = process.argv;
if (given) {
  console.log((await peakOfEpoch(given)).toFixed(0));
} else {
  const root = mkdtempSync(join(tmpdir(), 'pictures-'));
  try {
    console.log(describeMachine());
    for (const count of [FEW, 10 * FEW]) {
      const peak = execFileSync(process.execPath, [
        ...process.execArgv,
        script,
        await writeFolder(join(root, String(count)), count),
      ]);
      console.log(`An epoch of ${count} pictures peaks at ${Number(peak)} MiB.`);
    }
    await compareRates(join(root, String(FEW)));
  } finally {
    rmSync(root, { recursive: true });
  }
}
