import { Worker } from 'node:worker_threads';

/** Runs a TypeScript program beside this file on a worker thread. */
export function startWorker(name: string, workerData?: unknown): Worker {
  const file = JSON.stringify(new URL(name, import.meta.url).href);
  const start = `import('tsx/esm/api').then(({ register }) => (register(), import(${file})))`;
  return new Worker(start, { eval: true, workerData, execArgv: [] });
}
