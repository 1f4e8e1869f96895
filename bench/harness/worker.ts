// A contender in Node: `worker.ts ours|stock WORKLOAD FOLDER`. contender.ts describes what it is asked.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout } from 'node:timers/promises';
import * as stock from 'onnxruntime-node';
import { createSession, Tensor } from '../../custom-ops/node/index.js';
import { WORKLOADS } from '../workloads/index.js';
import { readTensors, writeTensors } from './tensor-folder.js';
import { THREADS, type Job, type Runtime, type Step, type Tensors } from './workload.js';

async function startSession(runtime: Runtime, { model, tensors }: Job): Promise<Step> {
  const session = await runtime.createSession(model);
  const feeds = Object.fromEntries(
    session.inputNames.map((name) => [
      name,
      new Tensor(tensors[name].type, tensors[name].data as never, tensors[name].dims),
    ]),
  );
  return () => session.run(feeds) as Promise<Tensors>;
}

async function timeFor(step: Step, seconds: number): Promise<number[]> {
  const times: number[] = [];
  const end = performance.now() + seconds * 1000;
  do {
    const start = performance.now();
    for (const result of Object.values(await step())) (result as Partial<Tensor>).dispose?.();
    times.push(performance.now() - start);
  } while (performance.now() < end);
  return times;
}

/** The memory of dead buffers is freed a moment after they are found. */
async function collect(): Promise<void> {
  gc!();
  await setTimeout(100);
  gc!();
}

const [name, workloadName, folder] = process.argv.slice(2) as [Runtime['name'], string, string];
const runtime: Runtime = {
  name,
  createSession(model, options) {
    const all = { intraOpNumThreads: THREADS, logSeverityLevel: 3 as const, ...options };
    return name === 'ours'
      ? createSession(model, { ...all, disposeArrays: true })
      : stock.InferenceSession.create(model, all);
  },
};
const { start = startSession, gradients } = WORKLOADS.find((workload) => workload.name === workloadName)!;
const job = { model: readFileSync(join(folder, 'model.onnx')), tensors: readTensors(join(folder, 'inputs')) };

let step: Step;
for await (const line of createInterface({ input: process.stdin })) {
  const [command, argument] = JSON.parse(line);
  if (command === 'start') step = await start(runtime, job);
  if (command === 'save') writeTensors(argument, await step!());
  if (command === 'gradients') writeTensors(argument, await gradients!(job));
  if (command === 'collect') await collect();
  console.log(JSON.stringify(command === 'time' ? await timeFor(step!, argument) : []));
}
