// The training loop.
import type { Dataset } from '../../../data/dataset.js';
import { InputError, quote } from '../../../graph/errors.js';
import { onAllRanks } from '../../ranks.js';
import { taskOf } from '../../tasks/decide.js';
import type { Figures, Metric, Scoring } from '../../tasks/parts/scoring.js';
import type { Feeds } from '../feeds.js';
import type { BaseTrainer, StepResult } from '../trainer.js';
import { pointsOf, record } from './loss-curve.js';
import { openHistory, readHistory, type FitHistory, type Validation } from './history.js';
import type { FitOptions, FitResult } from './options.js';
import { planRun, type Subject } from './plan.js';

/** The Trainer, and what only the loop may ask of it. */
export interface Fitting extends Subject, Pick<Scoring, 'losses' | 'run'> {
  trainer: BaseTrainer;
  /** Those that a resumed run should keep, as JSON. */
  settings: string;
  step(batches: readonly Feeds[], totalSteps: number): Promise<StepResult>;
  /** Has checkpoints hold this history. */
  keep(history: FitHistory): void;
}

export const RECENT_STEPS = 50;

function meanLoss({ recent }: FitHistory): number | null {
  return recent.length > 0 ? recent.reduce((sum, loss) => sum + loss) / recent.length : null;
}

function validationOf(step: number, figures: Figures, metrics: readonly Metric[], data: Dataset): Validation {
  const metric = metrics.find((name) => figures[name] !== undefined)!;
  if (Number.isFinite(figures[metric])) return { step, metric, value: figures[metric]! };
  throw new InputError(
    `The ${metric} on ${quote(data.name)} is ${figures[metric]}. Look for NaN in that data.`,
  );
}

/** The latest of equals, which has had the most training. */
function bestOf(validations: readonly Validation[], orEqual: boolean = true): Validation | undefined {
  const merit = ({ metric, value }: Validation): number => (metric === 'loss' ? -value : value);
  return validations.reduce<Validation | undefined>(
    (best, next) =>
      !best || merit(next) > merit(best) || (orEqual && merit(next) === merit(best)) ? next : best,
    undefined,
  );
}

function isOutOfPatience({ validations }: FitHistory, { patience = Infinity }: FitOptions): boolean {
  return validations.length - 1 - validations.indexOf(bestOf(validations, false)!) >= patience;
}

export async function fit(fitting: Fitting, data: Dataset, options: FitOptions): Promise<FitResult> {
  const { trainer, peers } = fitting;
  const { validation, signal } = options;
  const { plan, score, history, warnings } = await onAllRanks(peers, async () => {
    const earlier = readHistory(trainer.metadata);
    const plan = await planRun(fitting, data, options, earlier);
    const score =
      validation &&
      (await taskOf(fitting.model, validation).scorer(
        fitting,
        validation,
        Math.ceil(plan.order.batchSize / peers.size),
      ));
    return { plan, score, ...openHistory(earlier, plan, fitting.settings) };
  });
  fitting.keep(history);
  for (const note of [...plan.notes, ...warnings]) options.onNote?.(note);
  const { totalSteps } = plan;
  if (trainer.steps >= totalSteps)
    options.onNote?.(
      `The run is complete: it has taken ${trainer.steps} steps, and ${totalSteps} were asked for. Epochs and steps count from its start, so ask for more to go on.`,
    );
  let checkpoint: Uint8Array | undefined;

  function progress(stopped?: FitResult['stopped']): FitResult {
    const { curve, validations } = history;
    const best = bestOf(validations);
    return {
      steps: trainer.steps,
      totalSteps,
      loss: meanLoss(history),
      curve: pointsOf(curve),
      validations: [...validations],
      best: best && { ...best, checkpoint },
      stopped,
    };
  }

  async function validateIfDue(): Promise<void> {
    const { steps } = trainer;
    const roundsAt = (step: number): number => Math.floor(plan.epochsAt(step) / plan.epochsPerValidation);
    const isDue = steps >= totalSteps || (steps > 0 && roundsAt(steps) > roundsAt(steps - 1));
    if (!score || !isDue || history.validations.at(-1)?.step === steps) return;
    const figures = await score();
    // A resumed run keeps to its metric.
    const metrics = [
      ...history.validations.map(({ metric }) => metric),
      ...taskOf(fitting.model, validation).metrics,
    ];
    const found = validationOf(steps, figures, metrics, validation!);
    history.validations.push(found);
    const isBest = bestOf(history.validations) === found;
    if (isBest) checkpoint = await trainer.save();
    await onAllRanks(peers, () =>
      options.onValidation?.({
        ...found,
        epoch: plan.epochsAt(steps - 1) + 1,
        figures,
        checkpoint: isBest ? checkpoint : undefined,
      }),
    );
  }

  // A checkpoint may have been saved between a step and its validation.
  for (await validateIfDue(); trainer.steps < totalSteps; await validateIfDue()) {
    if (isOutOfPatience(history, options)) return progress('patience');
    // A signal reaches the ranks at different moments, and they must stop at the same step.
    const [votes] = await peers.allReduce([Number(!!signal?.aborted)]);
    if (votes > 0) return progress('signal');
    const result = await fitting.step(await onAllRanks(peers, () => plan.load(trainer.steps)), totalSteps);
    record(history.curve, result.step, result.loss);
    history.recent = [...history.recent.slice(1 - RECENT_STEPS), result.loss];
    await options.onStep?.({
      ...result,
      meanLoss: meanLoss(history)!,
      totalSteps,
      progress: () => progress(),
    });
  }
  return progress();
}
