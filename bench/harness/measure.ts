import { setTimeout } from 'node:timers/promises';
import { checkAgreement, checkGradients, type GradientCheck } from './agreement.js';
import { Contender, type ContenderName, type Python } from './contender.js';
import { median } from './median.js';
import { Track } from './track.js';
import type { Tensors, Workload } from './workload.js';

export interface Figures {
  /** The median over all rounds. */
  milliseconds: number;
  /** Unlike the median, it shows the pauses for garbage collection. */
  meanMilliseconds: number;
}

export interface Measurement {
  workload: Workload;
  bytesMoved?: number;
  ours: Figures;
  pytorch?: Figures;
  compiled?: Figures;
  stock?: Figures;
  /** In bytes. */
  peaks?: { ours: number; pytorch?: number };
  gradients?: GradientCheck;
  /** How many times ours grow with a larger batch. */
  growth?: { batch: number; time: number; peak: number };
}

export interface Settings {
  rounds: number;
  python?: Python;
  compiled: boolean;
  stock: boolean;
  tenfold: boolean;
}

const WARM_UP = { seconds: 1, steps: 20, mostSeconds: 3 };
const SECONDS_PER_TURN = { short: 0.25, long: 1.5 };
/** Long enough for the last contender's threads to stop spinning. */
const PAUSE_MS = 100;

async function startAndCompare(workload: Workload, [first, ...others]: Contender[]): Promise<void> {
  const ours = await first.start();
  for (const other of others) {
    const summarize = other.name !== 'stock' ? workload.summarize : undefined;
    const view = summarize ?? ((results: Tensors) => results);
    checkAgreement(
      `${workload.name} on ${other.name}`,
      view(ours),
      view(await other.start()),
      (other.name !== 'stock' && workload.tolerance) || 1e-4,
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

function figuresOf(times: number[]): Figures {
  return {
    milliseconds: median(times),
    meanMilliseconds: times.reduce((sum, time) => sum + time) / times.length,
  };
}

/** The contenders take turns, so that a change in the machine's load falls on all. */
async function alternate(
  { exported }: Workload,
  contenders: Contender[],
  rounds: number,
): Promise<Figures[]> {
  for (const contender of contenders) await warmUp(contender);
  const times = contenders.map((): number[] => []);
  for (let round = 0; round < rounds; round++) {
    for (const [i, contender] of contenders.entries()) {
      await setTimeout(PAUSE_MS);
      times[i] = times[i].concat(await contender.time(SECONDS_PER_TURN[exported ? 'long' : 'short']));
    }
  }
  return times.map(figuresOf);
}

/** In processes of their own, whose allocators are as a user has them. */
async function inspect(
  workload: Workload,
  contenders: Contender[],
): Promise<Pick<Measurement, 'peaks' | 'gradients'>> {
  const [ours, pytorch] = contenders;
  for (const contender of contenders) await contender.start();
  const peaks = { ours: await ours.peakBytes(), pytorch: await pytorch?.peakBytes() };
  if (!workload.gradients || !pytorch) return { peaks };
  const [own, theirs, exact] = [
    await ours.gradients(),
    await pytorch.gradients(),
    await pytorch.gradients(true),
  ];
  return { peaks, gradients: checkGradients(workload.name, own, theirs, exact) };
}

export async function measure(workload: Workload, settings: Settings): Promise<Measurement> {
  const isHeadline = workload.table === 'steps' || workload.table === 'main';
  const inspected: ContenderName[] = settings.python && workload.peer ? ['ours', 'pytorch'] : ['ours'];
  const names = [...inspected];
  if (names.includes('pytorch') && settings.compiled && isHeadline) names.push('compiled');
  if (settings.stock && !workload.exported) names.push('stock');

  const track = new Track(workload, settings.python);
  try {
    const { folder, bytesMoved } = await track.lay(1);
    const looksCloser = isHeadline || workload.gradients;
    const found = looksCloser
      ? await inspect(
          workload,
          inspected.map((name) => track.enter(name, folder, 'memory')),
        )
      : {};
    const contenders = names.map((name) => track.enter(name, folder, 'time'));
    await startAndCompare(workload, contenders);

    const batch = workload.growth ?? 10;
    const larger =
      settings.tenfold && isHeadline
        ? track.enter('ours', (await track.lay(batch)).folder, 'memory')
        : undefined;
    await larger?.start();
    const figures = await alternate(workload, larger ? [...contenders, larger] : contenders, settings.rounds);
    const [ours] = figures;
    const growth = larger && {
      batch,
      time: figures.at(-1)!.milliseconds / ours.milliseconds,
      peak: (await larger.peakBytes()) / found.peaks!.ours,
    };
    return {
      workload,
      bytesMoved,
      ours,
      growth,
      ...found,
      ...Object.fromEntries(names.map((name, i) => [name, figures[i]])),
    };
  } finally {
    await track.clear();
  }
}
