// Three threads each make their first four sessions at the same moment, and run them.
import { once } from 'node:events';
import { isMainThread, workerData } from 'node:worker_threads';
import { createSession, runtimeInfo } from '../../../../custom-ops/node/index.js';
import { runOnce } from '../../../support/run.js';
import { smoothL1 } from '../models.js';
import { startWorker } from '../worker.js';

const THREADS = 3;

const arrived: Int32Array = isMainThread ? new Int32Array(new SharedArrayBuffer(4)) : workerData;
const workers = Array.from({ length: isMainThread ? THREADS - 1 : 0 }, () =>
  once(startWorker('safety/first-sessions-program.ts', arrived), 'exit'),
);

Atomics.add(arrived, 0, 1);
while (Atomics.load(arrived, 0) < THREADS) await new Promise((resolve) => setTimeout(resolve, 1));

const results = await Promise.all(
  Array.from({ length: 4 }, () => runOnce(createSession(smoothL1.model), smoothL1.inputs)),
);
console.log(runtimeInfo().onnxruntime, ...results.map(({ loss }) => loss.data[0]));
await Promise.all(workers);
