// What a step of the digit detector sends, and how well two ranks of one thread each share the work.
// Run it as it is for ranks in one process, or under `mpirun -n 2` for MPI.
import { createProcessGroup, launchedByMpi, type ProcessGroup } from '../custom-ops/node/index.js';
import { table } from '../graph/table.js';
import { batchMaker, loadDetector, loadDigits } from '../models/digit-detector/node-files.js';
import { BATCH_SIZE, CLASSES_ONLY } from '../models/digit-detector/recipe.js';
import { Trainer } from '../training/trainer/node-trainer.js';
import { median } from './harness/median.js';

const ROUNDS = 7;
const STEPS_PER_ROUND = 20;
const OPTIONS = {
  data: CLASSES_ONLY,
  intraOpNumThreads: 1,
  optimizer: { type: 'sgd', learningRate: 0.001, clipGlobalNorm: 0 },
} as const;

const { model } = loadDetector();
const batchAt = batchMaker(loadDigits());

async function joinGroups(): Promise<ProcessGroup[]> {
  if (launchedByMpi()) return [await createProcessGroup({ backend: 'mpi' })];
  return Promise.all([0, 1].map((rank) => createProcessGroup({ backend: 'local', rank, size: 2 })));
}

async function millisecondsPerStep(trainers: readonly Trainer[], batchSize: number): Promise<number> {
  const batch = await batchAt(0, batchSize);
  const started = performance.now();
  await Promise.all(
    trainers.map(async (trainer) => {
      for (let step = 0; step < STEPS_PER_ROUND; step++) await trainer.step(batch);
    }),
  );
  return (performance.now() - started) / STEPS_PER_ROUND;
}

const groups = await joinGroups();
const [{ rank, size }] = groups;
const ranks = await Promise.all(groups.map((group) => Trainer.create(model, { ...OPTIONS, group })));
const alone = await Trainer.create(model, OPTIONS);
const times = { alone: [] as number[], together: [] as number[] };
let traffic = { collectives: 0, bytes: 0 };

// The two take turns, so that a change in the machine's load falls on both. Round 0 only warms up.
for (let round = 0; round <= ROUNDS; round++) {
  if (rank === 0) times.alone.push(await millisecondsPerStep([alone], size * BATCH_SIZE));
  await Promise.all(groups.map((group) => group.barrier()));
  const before = groups[0].traffic();
  times.together.push(await millisecondsPerStep(ranks, BATCH_SIZE));
  const after = groups[0].traffic();
  traffic = { collectives: after.collectives - before.collectives, bytes: after.bytes - before.bytes };
}

if (rank === 0) {
  const [one, many] = [times.alone, times.together].map((rounds) => median(rounds.slice(1)));
  const rows = [
    ['Collectives per step', String(traffic.collectives / STEPS_PER_ROUND)],
    ['Bytes per step and rank', String(traffic.bytes / STEPS_PER_ROUND)],
    [`1 rank, batch ${size * BATCH_SIZE}`, `${one.toFixed(1)} ms`],
    [`${size} ranks, batch ${BATCH_SIZE} each`, `${many.toFixed(1)} ms`],
    ['Efficiency', `${Math.round((100 * one) / (size * many))}%`],
  ];
  console.log(table(rows).join('\n'));
}
await Promise.all([alone, ...ranks].map((trainer) => trainer.release()));
await Promise.all(groups.map((group) => group.close()));
