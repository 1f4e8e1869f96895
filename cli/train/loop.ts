import { launchedByMpi, type ProcessGroup } from '../../custom-ops/node/index.js';
import { BrokenPictureError } from '../../data/pictures/picture.js';
import { InputError, quote } from '../../graph/errors.js';
import { readFileBytes, writeFileAtomically } from '../../graph/files/node-files.js';
import type { WeightDecision } from '../../training/prepare/weights/parameters.js';
import { ALONE, PeerError, onAllRanks } from '../../training/ranks.js';
import { TASKS } from '../../training/tasks/table.js';
import type { FitOptions, FitResult } from '../../training/trainer/fit/options.js';
import { Trainer } from '../../training/trainer/node-trainer.js';
import type { Recipe } from '../../training/trainer/recipe/recipe.js';
import { readCheckpoint } from '../../training/trainer/state/checkpoint.js';
import { summarise } from '../figures.js';
import { drawLossCurve } from '../picture/loss-curve.js';
import type { Interruption } from './interruption.js';
import { checkFiles, type Inputs } from './plan.js';
import { Progress } from './progress.js';
import { rankOnMachine } from './ranks.js';
import { filesOf, fitOptionsOf, trainerOptionsOf, type TrainFiles, type TrainFlags } from './settings.js';
import { describeWeights } from './weights.js';

/** What the ranks of one process share. */
export interface Job {
  model: string;
  flags: TrainFlags;
  interruption: Interruption;
  /** `isShown` says whether this process prints the check of the data. */
  readInputs(isShown: boolean): Promise<Inputs>;
}

export interface Outcome extends Pick<FitResult, 'steps' | 'loss' | 'validations' | 'best'> {
  rank: number;
  ranks: number;
  interrupted: boolean;
  stoppedEarly: boolean;
  weights: readonly WeightDecision[];
  recipe?: Recipe;
  /** Those that were written. */
  files: Partial<TrainFiles>;
}

async function saveProgress(
  trainer: Trainer,
  flags: TrainFlags,
  result: FitResult,
): Promise<Partial<TrainFiles>> {
  const { checkpoint, curve } = filesOf(flags);
  await trainer.save(checkpoint);
  if (result.curve.length === 0) return { checkpoint };
  await writeFileAtomically(curve, await drawLossCurve(result.curve, result.validations));
  return { checkpoint, curve };
}

/** What rank 0 shows and saves on the way. */
function reporting(trainer: Trainer, flags: TrainFlags, bar: Progress): FitOptions {
  return {
    onNote: (note) => bar.say(note),
    async onStep({ step, meanLoss, totalSteps, progress }) {
      bar.update(step, meanLoss, totalSteps);
      if (step % flags.checkpointEvery === 0 && step < totalSteps)
        await saveProgress(trainer, flags, progress());
    },
    async onValidation({ epoch, step, figures, checkpoint }) {
      bar.say(
        `Epoch ${epoch}, step ${step}: validation ${summarise(figures, TASKS[trainer.task].metrics)}${checkpoint ? ' (best)' : ''}`,
      );
      if (checkpoint) await writeFileAtomically(filesOf(flags).best, checkpoint);
    },
  };
}

/** After a resume, the best weights may be in a file only. */
async function bestCheckpoint({ best, steps }: FitResult, path: string): Promise<Uint8Array | undefined> {
  if (!best || best.checkpoint || best.step === steps) return best?.checkpoint;
  const bytes = await readFileBytes(path).catch(() => undefined);
  if (bytes && readCheckpoint(bytes).progress.step === best.step) return bytes;
  throw new InputError(
    `${quote(path)} does not hold the best weights, those of step ${best.step}. Restore it, or resume without validation to write the last ones.`,
  );
}

async function writeResults(
  trainer: Trainer,
  flags: TrainFlags,
  result: FitResult,
  isValidated: boolean,
): Promise<Partial<TrainFiles>> {
  const written = await saveProgress(trainer, flags, result);
  if (result.stopped === 'signal') return written;
  const { model, best } = filesOf(flags);
  const checkpoint = isValidated ? await bestCheckpoint(result, best) : undefined;
  await writeFileAtomically(
    model,
    await trainer.export({ outputs: flags.outputs, loss: !flags.withoutLoss, checkpoint }),
  );
  return { model, ...written, ...(checkpoint && { best }) };
}

export async function trainAsRank(
  { model, flags, interruption, readInputs }: Job,
  group?: ProcessGroup,
): Promise<Outcome> {
  const peers = group ?? ALONE;
  const leads = peers.rank === 0;
  await onAllRanks(peers, async () => leads && checkFiles(model, flags));
  const inputs = await onAllRanks(peers, () => readInputs(leads || !launchedByMpi()));
  const deviceId = flags.deviceId ?? rankOnMachine(group);
  const trainer = await Trainer.create(model, { ...trainerOptionsOf(flags, inputs), deviceId, group });
  const [bar, firstStep] = [new Progress(), trainer.steps];
  try {
    await onAllRanks(peers, async () => {
      if (!leads) return;
      // A misspelt name should fail before the training, not after it.
      if (flags.outputs || flags.withoutLoss)
        await trainer.export({ outputs: flags.outputs, loss: !flags.withoutLoss });
      for (const line of [...trainer.notes, ...describeWeights(trainer.weights)]) bar.say(line);
    });
    const result = await trainer.fit(inputs.data, {
      ...fitOptionsOf(flags, inputs),
      signal: interruption.signal,
      ...(leads && reporting(trainer, flags, bar)),
    });
    bar.stop();
    // The others wait, since mpirun ends the job as soon as one rank leaves with a failing status.
    const files = await onAllRanks(peers, () =>
      leads ? writeResults(trainer, flags, result, !!inputs.validation) : {},
    );
    const { steps, loss, validations, best, stopped } = result;
    const ending = { interrupted: stopped === 'signal', stoppedEarly: stopped === 'patience' };
    return {
      rank: peers.rank,
      ranks: peers.size,
      steps,
      loss,
      ...ending,
      best: best && { ...best, checkpoint: undefined },
      validations,
      weights: trainer.weights,
      recipe: trainer.recipe,
      files,
    };
  } catch (error) {
    // The weights are sound, so the run can go on once the picture is replaced.
    if (
      leads &&
      trainer.steps > firstStep &&
      (error instanceof BrokenPictureError || error instanceof PeerError)
    )
      await trainer.save(filesOf(flags).checkpoint);
    throw error;
  } finally {
    bar.stop();
    await trainer.release();
  }
}
