import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { median } from './median.js';
import { THREADS } from './workload.js';

/** Per thread: together about what a kernel workload touches. */
const BYTES = 32e6;

const COPIER = `
  const { parentPort, workerData: { bytes, end } } = require('node:worker_threads');
  const [from, to] = [Buffer.alloc(bytes, 1), Buffer.alloc(bytes, 2)];
  const times = [];
  do {
    const start = performance.now();
    to.set(from);
    times.push(performance.now() - start);
  } while (Date.now() < end);
  parentPort.postMessage(times);`;

/** The bytes read plus the bytes written per second by the C library's copy, on all threads at once. */
export async function measureCopyRate(): Promise<number> {
  const workerData = { bytes: BYTES, end: Date.now() + 1000 };
  const copiers = Array.from(
    { length: THREADS },
    () => new Worker(COPIER, { eval: true, workerData, execArgv: [] }),
  );
  const replies = await Promise.all(copiers.map((copier) => once(copier, 'message')));
  return replies.reduce((rate, [times]) => rate + (2 * BYTES) / (median(times) / 1000), 0);
}
