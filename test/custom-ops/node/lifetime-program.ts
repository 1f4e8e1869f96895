// Ends threads and processes at bad moments. lifetime.test.ts watches for a crash or a hang.
import { once } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import { isMainThread, parentPort, workerData } from 'node:worker_threads';
import { createSession, Tensor } from '../../../custom-ops/node/index.js';
import { loopModel, unaryModel } from './models.js';
import { startWorker } from './worker.js';

const ones = (size: number) => new Tensor(new Float32Array(size).fill(1));

async function startEndlessRuns() {
  const session = await createSession(loopModel, { logSeverityLevel: 4 });
  for (let i = 0; i < 8; i++)
    void session.run({ x: ones(100_000), turns: new Tensor('int64', [2 ** 50], []) });
  await setTimeout(20);
}

async function negate(size: number, runs: number, after = () => {}) {
  const session = await createSession(unaryModel('Neg'), { intraOpNumThreads: 1 });
  const x = ones(size);
  for (let run = 0; run < runs; run++) {
    if ((await session.run({ x })).y.data[size - 1] !== -1) throw new Error('wrong result');
    after();
  }
}

/** Prints the largest growth of the resident set, in MB. */
async function reportGrowth(work: (sample: () => void) => Promise<void>) {
  const before = process.memoryUsage.rss();
  let most = before;
  await work(() => (most = Math.max(most, process.memoryUsage.rss())));
  console.log(Math.round((most - before) / 2 ** 20));
}

const scenarios: Record<string, () => Promise<unknown>> = {
  async 'terminate workers'() {
    for (const work of ['endless runs', 'many runs']) {
      const worker = startWorker('lifetime-program.ts', work);
      await once(worker, 'message');
      await worker.terminate();
    }
    await negate(10_000, 1);
  },
  async 'exit during runs'() {
    await once(startWorker('lifetime-program.ts', 'endless runs'), 'message');
    await startEndlessRuns();
    process.exit(0);
  },
  async 'finish without release'() {
    await once(startWorker('lifetime-program.ts', 'one run'), 'exit');
    await negate(10_000, 1);
  },
  'drop 3 GB of outputs': () => reportGrowth((sample) => negate(2_000_000, 375, sample)),
  'drop 3 GB of ever larger outputs': () =>
    reportGrowth(async (sample) => {
      const session = await createSession(unaryModel('Neg'), { intraOpNumThreads: 1 });
      const { data } = ones(3_000_000);
      for (let size = 1_000_000; size < data.length; size += 5333) {
        await session.run({ x: new Tensor(data.subarray(0, size)) });
        sample();
      }
    }),

  'one run': () => negate(10_000, 1),
  'endless runs': () => startEndlessRuns().then(() => parentPort!.postMessage('running')),
  'many runs': () =>
    Promise.all(
      [10, 10_000, 10_000].map((size) => negate(size, Infinity, () => parentPort!.postMessage('running'))),
    ),
};

await scenarios[isMainThread ? process.argv[2] : workerData]();
