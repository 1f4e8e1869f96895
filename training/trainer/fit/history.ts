// `fit`'s own record of a run: its settings, its losses and its validations so far.
import type { Order } from '../../../data/batches.js';
import { InputError } from '../../../graph/errors.js';
import { resolveOptimizer, type OptimizerOptions } from '../../step/optimizers.js';
import type { Metric } from '../../tasks/parts/scoring.js';
import { emptyCurve, type LossCurve } from './loss-curve.js';

/** Named for the command that first kept it. */
const KEY = 'train-command.1';

/** The metric by which checkpoints are compared, at one step. */
export interface Validation {
  step: number;
  metric: Metric;
  value: number;
}

/** What is kept in a checkpoint, beside the Trainer's own state. */
export interface FitHistory {
  order: Order & { accumulate?: number };
  /** Whether pictures are varied in the task's usual ways. Runs from before there were such do not say. */
  augment?: boolean;
  /** Only for telling the user of a change. */
  settings: string;
  curve: LossCurve;
  /** The losses of the last steps. */
  recent: number[];
  validations: Validation[];
}

type Stored = Omit<FitHistory, 'curve'> & { history: LossCurve };

export function storeHistory(metadata: Map<string, string>, { curve, ...rest }: FitHistory): void {
  metadata.set(KEY, JSON.stringify({ ...rest, history: curve }));
}

function parseHistory(text: string): FitHistory {
  try {
    const { order, settings, history: curve, ...rest } = JSON.parse(text) as Stored;
    // The first release kept neither.
    const { recent = curve.points.slice(-1).map(([, losses, count]) => losses / count), validations = [] } =
      rest;
    const numbers = [
      ...curve.points.flat(),
      ...recent,
      ...validations.flatMap(({ step, value }) => [step, value]),
    ];
    if (order.samples > 0 && numbers.every(Number.isFinite) && JSON.parse(settings))
      return { order, augment: rest.augment, settings, curve, recent, validations };
  } catch {
    // Reported below.
  }
  throw new InputError("Cannot resume: the checkpoint's record of the data order is damaged.");
}

function describe({ samples, batchSize, seed, accumulate = 1 }: FitHistory['order']): string {
  return `${samples} samples, --batch-size ${batchSize}${accumulate > 1 ? `, --accumulate ${accumulate}` : ''} and --seed ${seed}`;
}

/** Each setting as text, those left at their defaults too. */
function settingsOf(text: string): Map<string, string> {
  const { optimizer, ...rest } = JSON.parse(text) as { optimizer: OptimizerOptions };
  const all = { ...resolveOptimizer({ type: optimizer.type }).settings, ...optimizer, ...rest };
  return new Map(Object.entries(all).map(([key, value]) => [key, JSON.stringify(value)]));
}

function changes(before: string, now: string): string[] {
  const [was, is] = [before, now].map(settingsOf);
  return [...new Set([...was.keys(), ...is.keys()])]
    .filter((key) => was.get(key) !== is.get(key))
    .map(
      (key) =>
        `The settings have changed: ${key === 'learningRate' ? 'the learning rate' : key} was ${was.get(key) ?? 'not set'}, and is now ${is.get(key) ?? 'not set'}.`,
    );
}

/** A checkpoint of single steps has none. */
export function readHistory(metadata: ReadonlyMap<string, string>): FitHistory | undefined {
  return metadata.has(KEY) ? parseHistory(metadata.get(KEY)!) : undefined;
}

/** Goes on from the history that was found, if any. */
export function openHistory(
  found: FitHistory | undefined,
  { order, augment }: Pick<FitHistory, 'order' | 'augment'>,
  settings: string,
): { history: FitHistory; warnings: string[] } {
  if (!found)
    return {
      history: { order, augment, settings, curve: emptyCurve(), recent: [], validations: [] },
      warnings: [],
    };
  if (describe(found.order) !== describe(order))
    throw new InputError(
      `Cannot resume: the run so far was trained on ${describe(found.order)}, and this one has ${describe(order)}. Keep to those, or start a new run from the exported model.`,
    );
  return { history: { ...found, augment, settings }, warnings: changes(found.settings, settings) };
}
