// How long a run is, and what its steps are fed.
import { batchesPerEpoch, trainingBatches, type Order } from '../../../data/batches.js';
import type { Dataset } from '../../../data/dataset.js';
import type { Augmentation } from '../../../data/pictures/augmentation.js';
import { InputError, quote } from '../../../graph/errors.js';
import type { Model, Value } from '../../../graph/model.js';
import { withoutUndefined } from '../../../graph/option-checks.js';
import { range } from '../../../graph/shapes/dims.js';
import type { Peers } from '../../ranks.js';
import { taskOf } from '../../tasks/decide.js';
import type { Task } from '../../tasks/task.js';
import type { Feeds } from '../feeds.js';
import type { Recipe } from '../recipe/recipe.js';
import { sizeRun } from '../recipe/run-size.js';
import type { FitHistory } from './history.js';
import type { FitOptions } from './options.js';

export interface Subject {
  model: Model;
  inputs: readonly Value[];
  peers: Peers;
  seed: number;
  recipe?: Recipe;
  whyBatchIsFixed?: string;
}

export interface Plan extends Pick<FitHistory, 'order' | 'augment'> {
  totalSteps: number;
  epochsPerValidation: number;
  notes: readonly string[];
  /** The epochs that are complete after this many steps. */
  epochsAt(steps: number): number;
  /** This rank's share of the batches of the step that follows so many. */
  load(steps: number): Promise<Feeds[]>;
}

/** A tiny dataset takes many epochs, and scoring each would take longer than training. */
const MOST_VALIDATIONS = 10;

function orderOf(
  { inputs, peers, seed, whyBatchIsFixed }: Subject,
  samples: number,
  usual: number,
  given?: number,
): Order {
  const input = inputs.find(({ dims }) => dims?.length);
  const fixed = typeof input?.dims![0] === 'number' ? input.dims[0] * peers.size : undefined;
  const batchSize = Math.min(given ?? fixed ?? Math.max(usual, peers.size), samples);
  if (batchSize < peers.size)
    throw new InputError(`A batch of ${batchSize} samples cannot be shared among ${peers.size} ranks.`);
  if (batchSize === (fixed ?? batchSize)) return { samples, batchSize, seed };
  throw new InputError(
    `The input ${quote(input!.name)} takes ${input!.dims![0]} samples at a time, not ${batchSize / peers.size}. ` +
      `Set --batch-size to that for each rank, or convert the model with a symbolic batch size. ${whyBatchIsFixed ?? ''}`,
  );
}

/** Digits, letters and sides, which a mirror would turn into other things. */
const HANDED = /^[\da-z]$|(?<![a-z])(left|right)(?![a-z])/i;

function usualAugmentation({ augmentation = {} }: Task, data: Dataset): Augmentation {
  if (data.kind === 'arrays') return {};
  const isHanded = !('numbered' in data && data.numbered) && data.classes.some((name) => HANDED.test(name));
  return isHanded ? { ...augmentation, flip: false } : augmentation;
}

/** `augment` is undefined for a run that began when detectors only mirrored their pictures, and other tasks did nothing. */
function augmentationOf(task: Task, data: Dataset, { augment, flip, crop }: FitOptions): Augmentation {
  const usual = augment ? usualAugmentation(task, data) : { flip: augment ?? task.alwaysAugments };
  // What is enlarged must be cut.
  return { ...usual, ...withoutUndefined({ flip, crop }), ...(crop === false && { zoom: undefined }) };
}

export async function planRun(
  subject: Subject,
  data: Dataset,
  options: FitOptions,
  earlier?: FitHistory,
): Promise<Plan> {
  const { model, inputs, peers, recipe } = subject;
  const task = taskOf(model, data);
  const { accumulate = 1, augment = earlier ? earlier.augment : !!(recipe ?? task.alwaysAugments) } = options;
  const augmentation = augmentationOf(task, data, { ...options, augment });
  const { loader, ...usual } = await task.training(model, inputs, data, augmentation);
  const {
    batchSize,
    epochs,
    leastSteps = 0,
  } = recipe ? await sizeRun(model, loader, task.tuning, recipe.memory) : usual;
  const order = orderOf(subject, loader.length, batchSize, options.batchSize);
  const perEpoch = batchesPerEpoch(order);
  const usualEpochs = Math.max(epochs, Math.ceil((leastSteps * accumulate) / perEpoch));
  const totalSteps = options.steps ?? Math.ceil(((options.epochs ?? usualEpochs) * perEpoch) / accumulate);
  const batchAt = trainingBatches(loader, order, peers, totalSteps * accumulate);
  const isOwnLength = recipe && !(options.steps ?? options.epochs ?? options.patience);
  const passes = Number(((totalSteps * accumulate) / perEpoch).toFixed(1));
  const length = `Length: ${totalSteps} steps of ${order.batchSize * accumulate} samples, which is ${passes} epochs.`;
  return {
    order: accumulate > 1 ? { ...order, accumulate } : order,
    augment,
    totalSteps,
    epochsPerValidation: isOwnLength ? Math.ceil(usualEpochs / MOST_VALIDATIONS) : 1,
    notes: [...loader.notes, ...(recipe ? [length] : [])],
    epochsAt: (steps) => Math.floor((steps * accumulate) / perEpoch),
    async load(steps) {
      const batches: Feeds[] = [];
      for (const batch of range(steps * accumulate, (steps + 1) * accumulate))
        batches.push(await batchAt(batch));
      return batches;
    },
  };
}
