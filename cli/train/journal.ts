// The journal is the command's own record of a run: its settings and its losses so far.
import { InputError } from '../../graph/errors.js';
import type { TrainerOptions } from '../../training/trainer/node-trainer.js';
import { printableLines } from '../print.js';
import type { Order } from './dataset.js';
import { emptyHistory, type History } from './history.js';

const KEY = 'train-command.1';

/** What the command keeps in a checkpoint, beside the Trainer's own state. */
export interface Journal {
  order: Order;
  /** Only for telling the user of a change. */
  settings: string;
  history: History;
}

export function newJournal(order: Order, { loss, optimizer, forceTrainPhase }: TrainerOptions): Journal {
  return { order, settings: JSON.stringify({ loss, optimizer, forceTrainPhase }), history: emptyHistory() };
}

export function storeJournal(metadata: Map<string, string>, journal: Journal): void {
  metadata.set(KEY, JSON.stringify(journal));
}

function parseJournal(text: string): Journal {
  try {
    const { order, settings, history } = JSON.parse(text) as Journal;
    if (order.samples > 0 && history.points.flat().every(Number.isFinite))
      return { order, settings, history };
  } catch {
    // Reported below.
  }
  throw new InputError("Cannot resume: the checkpoint's record of the data order is damaged.");
}

function describe({ samples, batchSize, seed }: Order): string {
  return `${samples} samples, --batch-size ${batchSize} and --seed ${seed}`;
}

/** Goes on from the checkpoint's journal, if it has one: a checkpoint saved from code has none. */
export function continueJournal(
  metadata: ReadonlyMap<string, string>,
  fresh: Journal,
  speaks: boolean,
): Journal {
  if (!metadata.has(KEY)) return fresh;
  const { order, settings, history } = parseJournal(metadata.get(KEY)!);
  if (describe(order) !== describe(fresh.order)) {
    throw new InputError(
      `Cannot resume: the checkpoint was trained on ${describe(order)}, and this run has ${describe(fresh.order)}.`,
    );
  }
  if (speaks && settings !== fresh.settings) {
    console.warn(
      printableLines(`The settings have changed.\n  before: ${settings}\n  now:    ${fresh.settings}`),
    );
  }
  return { ...fresh, history };
}
