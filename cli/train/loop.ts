import type { ProcessGroup } from '../../custom-ops/node/index.js';
import { writeFileAtomically } from '../../graph/files/node-files.js';
import { Trainer } from '../../training/trainer/node-trainer.js';
import { ALONE, together, type Peers } from '../../training/trainer/ranks.js';
import { drawLossCurve } from '../picture/loss-curve.js';
import { Batches, type Dataset } from './dataset.js';
import { curveOf, record } from './history.js';
import type { Interruption } from './interruption.js';
import { continueJournal, newJournal, storeJournal, type Journal } from './journal.js';
import { checkFiles, planRun } from './plan.js';
import { Progress } from './progress.js';
import { rankOnMachine } from './ranks.js';
import { filesOf, type TrainFiles, type TrainFlags } from './settings.js';

/** What the ranks of one process share. */
export interface Job {
  model: string;
  flags: TrainFlags;
  interruption: Interruption;
  readData(): Promise<Dataset>;
}

export interface Outcome {
  rank: number;
  ranks: number;
  steps: number;
  /** Of the last step. Null if none was ever taken. */
  loss: number | null;
  interrupted: boolean;
  /** Those that were written. */
  files: Partial<TrainFiles>;
}

interface Run extends Job {
  trainer: Trainer;
  peers: Peers;
  batches: Batches;
  journal: Journal;
  totalSteps: number;
}

/** A signal reaches the ranks at different moments, and they must stop at the same step. */
async function shouldStop({ peers, interruption }: Run): Promise<boolean> {
  const [votes] = await peers.allReduce([Number(interruption.exitCode !== undefined)]);
  return votes > 0;
}

async function saveProgress({ trainer, journal, flags }: Run): Promise<Partial<TrainFiles>> {
  const { checkpoint, curve } = filesOf(flags);
  storeJournal(trainer.metadata, journal);
  await trainer.save(checkpoint);
  if (journal.history.points.length === 0) return { checkpoint };
  await writeFileAtomically(curve, drawLossCurve(curveOf(journal.history)));
  return { checkpoint, curve };
}

async function takeSteps(run: Run): Promise<number | undefined> {
  const { trainer, batches, journal, totalSteps, flags } = run;
  const leads = run.peers.rank === 0;
  const progress = leads ? new Progress(totalSteps) : undefined;
  let lastLoss: number | undefined;
  try {
    while (trainer.steps < totalSteps && !(await shouldStop(run))) {
      const { step, loss } = await trainer.step(batches.at(trainer.steps));
      lastLoss = loss;
      record(journal.history, step, loss);
      progress?.update(step, loss);
      if (leads && step % flags.checkpointEvery === 0 && step < totalSteps) await saveProgress(run);
    }
    return lastLoss;
  } finally {
    progress?.stop();
  }
}

async function writeResults(run: Run, interrupted: boolean): Promise<Partial<TrainFiles>> {
  const written = await saveProgress(run);
  if (interrupted) return written;
  const { output, outputs } = run.flags;
  await writeFileAtomically(output, await run.trainer.export({ outputs }));
  return { model: output, ...written };
}

export async function trainAsRank(job: Job, group?: ProcessGroup): Promise<Outcome> {
  const peers = group ?? ALONE;
  const leads = peers.rank === 0;
  const { dataset, order, totalSteps, options } = await together(peers, async () => {
    if (leads) await checkFiles(job.model, job.flags);
    return planRun(job.flags, await job.readData(), peers.size);
  });
  const deviceId = job.flags.deviceId ?? rankOnMachine(group);
  const trainer = await Trainer.create(job.model, { ...options, deviceId, group });
  try {
    const run = await together(peers, async (): Promise<Run> => {
      // A misspelt name should fail before the training, not after it.
      if (leads && job.flags.outputs) await trainer.export({ outputs: job.flags.outputs });
      const journal = continueJournal(trainer.metadata, newJournal(order, options), leads);
      return {
        ...job,
        trainer,
        peers,
        totalSteps,
        journal,
        batches: new Batches(dataset, trainer.inputs, order, peers),
      };
    });
    const loss = (await takeSteps(run)) ?? curveOf(run.journal.history).at(-1)?.[1] ?? null;
    const interrupted = trainer.steps < totalSteps;
    // The others wait, since mpirun ends the job as soon as one rank leaves with a failing status.
    const files = await together(peers, () => (leads ? writeResults(run, interrupted) : {}));
    return { rank: peers.rank, ranks: peers.size, steps: trainer.steps, loss, interrupted, files };
  } finally {
    await trainer.release();
  }
}
