import type { Picture } from '../../data/pictures/picture.js';
import { InputError } from '../../graph/errors.js';
import type { Model } from '../../graph/model.js';
import { taskNameOf, taskOf } from './decide.js';
import type { Network } from './parts/network.js';
import { predict, type Prediction, type PredictOptions, type Reader } from './parts/prediction.js';

/** Making a reader infers the whole graph's shapes, and a network's graph does not change. */
const readers = new WeakMap<Model, Reader | undefined>();

/** Undefined for a model that gives only tensors. */
export function readerOf(model: Model): Reader | undefined {
  if (!readers.has(model)) readers.set(model, taskOf(model).reader?.(model));
  return readers.get(model);
}

/** For each picture its results, as the model's task reads them. */
export async function predictByTask(
  network: Network,
  pictures: readonly Picture[],
  options?: PredictOptions,
): Promise<Prediction[][]> {
  const reader = readerOf(network.model);
  if (reader) return predict(network, reader, pictures, options);
  throw new InputError(
    `The model's task is ${taskNameOf(network.model)}, and it gives no classes, boxes or masks for a picture. ` +
      'Name another with --task, or run it for its tensors.',
  );
}
