import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { checkAgreement } from './agreement.js';
import { Contender, type ContenderName, type Python } from './contender.js';
import { writeTensors } from './tensor-folder.js';
import type { Tensors, Workload } from './workload.js';

export interface Figures {
  /** The median over all rounds. */
  milliseconds: number;
  /** Unlike the median, it shows the pauses for garbage collection. */
  meanMilliseconds: number;
  peakBytes: number;
}

export interface Measurement {
  workload: Workload;
  bytesMoved?: number;
  ours: Figures;
  pytorch?: Figures;
  stock?: Figures;
  /** Ours, at ten times the size. */
  tenfold?: Figures;
}

export interface Settings {
  rounds: number;
  python?: Python;
  stock: boolean;
  tenfold: boolean;
}

const WARM_UP = { seconds: 1, steps: 20, mostSeconds: 8 };
const SECONDS_PER_TURN = 0.25;
/** Long enough for the last contender's threads to stop spinning. */
const PAUSE_MS = 100;

export function median(values: readonly number[]): number {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}

async function startAndCompare(workload: Workload, [first, ...others]: Contender[]): Promise<void> {
  const ours = await first.start();
  for (const other of others) {
    const summarize = other.name === 'pytorch' ? workload.summarize : undefined;
    const view = summarize ?? ((results: Tensors) => results);
    checkAgreement(
      `${workload.name} on ${other.name}`,
      view(ours),
      view(await other.start()),
      summarize ? 2e-2 : 1e-4,
    );
  }
}

/** Allocators take some steps to reach the memory that they will keep reusing. */
async function warmUp(contender: Contender): Promise<void> {
  const end = performance.now() + WARM_UP.mostSeconds * 1000;
  let steps = 0;
  while (steps < WARM_UP.steps && performance.now() < end)
    steps += (await contender.time(WARM_UP.seconds)).length;
}

/** The contenders take turns, so that a change in the machine's load falls on all. */
async function alternate(contenders: Contender[], rounds: number): Promise<Figures[]> {
  for (const contender of contenders) await warmUp(contender);
  const times = contenders.map((): number[] => []);
  for (let round = 0; round < rounds; round++) {
    for (const [i, contender] of contenders.entries()) {
      await setTimeout(PAUSE_MS);
      times[i] = times[i].concat(await contender.time(SECONDS_PER_TURN));
    }
  }
  return contenders.map((contender, i) => ({
    milliseconds: median(times[i]),
    meanMilliseconds: times[i].reduce((sum, time) => sum + time) / times[i].length,
    peakBytes: contender.peakBytes(),
  }));
}

async function race(
  workload: Workload,
  scale: number,
  names: ContenderName[],
  settings: Settings,
): Promise<Measurement> {
  const folder = mkdtempSync(join(tmpdir(), 'dragon-onnx-bench-'));
  const contenders: Contender[] = [];
  try {
    const { model, tensors, bytesMoved } = await workload.prepare(scale);
    writeFileSync(join(folder, 'model.onnx'), model);
    writeTensors(join(folder, 'inputs'), tensors);
    contenders.push(...names.map((name) => new Contender(name, workload, folder, settings.python)));
    await startAndCompare(workload, contenders);
    const figures = await alternate(contenders, settings.rounds);
    return {
      workload,
      bytesMoved,
      ours: figures[0],
      ...Object.fromEntries(names.map((name, i) => [name, figures[i]])),
    };
  } finally {
    await Promise.all(contenders.map((contender) => contender.stop()));
    rmSync(folder, { recursive: true });
  }
}

export async function measure(workload: Workload, settings: Settings): Promise<Measurement> {
  const names: ContenderName[] = ['ours'];
  if (settings.python && workload.peer) names.push('pytorch');
  if (settings.stock) names.push('stock');
  const measurement = await race(workload, 1, names, settings);
  if (!settings.tenfold || workload.table !== 'main') return measurement;
  return { ...measurement, tenfold: (await race(workload, 10, ['ours'], settings)).ours };
}
