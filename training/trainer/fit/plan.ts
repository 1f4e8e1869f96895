// How long a run is, and what its steps are fed.
import { batchesPerEpoch, trainingBatches, type Order } from '../../../data/batches.js';
import type { Dataset } from '../../../data/dataset.js';
import { InputError, quote } from '../../../graph/errors.js';
import type { Model, Value } from '../../../graph/model.js';
import { range } from '../../../graph/shapes/dims.js';
import type { Peers } from '../../ranks.js';
import { taskOf } from '../../tasks/decide.js';
import type { Feeds } from '../feeds.js';
import type { FitHistory } from './history.js';
import type { FitOptions } from './options.js';

export interface Subject {
  model: Model;
  inputs: readonly Value[];
  peers: Peers;
  seed: number;
  whyBatchIsFixed?: string;
}

export interface Plan {
  order: FitHistory['order'];
  totalSteps: number;
  notes: readonly string[];
  /** The epochs that are complete after this many steps. */
  epochsAt(steps: number): number;
  /** This rank's share of the batches of the step that follows so many. */
  load(steps: number): Promise<Feeds[]>;
}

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

export async function planRun(subject: Subject, data: Dataset, options: FitOptions): Promise<Plan> {
  const { model, inputs, peers } = subject;
  const { accumulate = 1, flip, crop } = options;
  const {
    loader,
    batchSize,
    epochs,
    leastSteps = 0,
  } = await taskOf(model, data).training(model, inputs, data, { flip, crop });
  const order = orderOf(subject, loader.length, batchSize, options.batchSize);
  const perEpoch = batchesPerEpoch(order);
  const usualEpochs = Math.max(epochs, Math.ceil((leastSteps * accumulate) / perEpoch));
  const totalSteps = options.steps ?? Math.ceil(((options.epochs ?? usualEpochs) * perEpoch) / accumulate);
  const batchAt = trainingBatches(loader, order, peers, totalSteps * accumulate);
  return {
    order: accumulate > 1 ? { ...order, accumulate } : order,
    totalSteps,
    notes: loader.notes,
    epochsAt: (steps) => Math.floor((steps * accumulate) / perEpoch),
    async load(steps) {
      const batches: Feeds[] = [];
      for (const batch of range(steps * accumulate, (steps + 1) * accumulate))
        batches.push(await batchAt(batch));
      return batches;
    },
  };
}
