// A contender in Node: `worker.ts ours|stock WORKLOAD FOLDER`. contender.ts describes what it is asked.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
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
    await step();
    times.push(performance.now() - start);
  } while (performance.now() < end);
  return times;
}

const [name, workloadName, folder] = process.argv.slice(2) as [Runtime['name'], string, string];
const runtime: Runtime = {
  name,
  createSession(model, options) {
    const all = { intraOpNumThreads: THREADS, logSeverityLevel: 3 as const, ...options };
    return name === 'ours' ? createSession(model, all) : stock.InferenceSession.create(model, all);
  },
};
const { start = startSession } = WORKLOADS.find((workload) => workload.name === workloadName)!;
const job = { model: readFileSync(join(folder, 'model.onnx')), tensors: readTensors(join(folder, 'inputs')) };

let step: Step;
for await (const line of createInterface({ input: process.stdin })) {
  const [command, argument] = JSON.parse(line);
  if (command === 'start') step = await start(runtime, job);
  if (command === 'save') writeTensors(argument, await step!());
  console.log(JSON.stringify(command === 'time' ? await timeFor(step!, argument) : []));
}
