// Any model at all: arrays go in, tensors come out, and the loss is its only metric.
import { arrayLoader } from '../../data/arrays/loader.js';
import type { Loader } from '../../data/batches.js';
import type { Dataset } from '../../data/dataset.js';
import type { Augmentation } from '../../data/pictures/augmentation.js';
import { InputError } from '../../graph/errors.js';
import type { Model, Value } from '../../graph/model.js';
import { headsOf } from './heads/find.js';
import { arraysFor, needsOf, USUAL_RUN, USUAL_TUNING } from './parts/loaders.js';
import { inputsToScore, tallying } from './parts/scoring.js';
import type { Task } from './task.js';

function loaderFor(
  model: Model,
  inputs: readonly Value[],
  data: Dataset,
  augmentation?: Augmentation,
): Promise<Loader> {
  if (data.kind === 'arrays')
    return arrayLoader(arraysFor(data, augmentation), needsOf(model, inputs, headsOf(model)));
  throw new InputError("The model's loss does not read the labels of pictures. Feed it from an .npz file.");
}

export const tensors: Task = {
  needs: 'any model.',
  data: ['arrays'],
  losses: [],
  metrics: ['loss'],
  tuning: USUAL_TUNING,
  fits: () => true,
  evidence: () => undefined,
  async adapt(_, { classes }) {
    if (!classes) return { notes: [] };
    throw new InputError(
      'Classes were given, and the model has no one output with a score for each class. Say what it is for with --task.',
    );
  },
  training: async (...subject) => ({ ...USUAL_RUN, loader: await loaderFor(...subject) }),
  scorer: async (scoring, data, batchSize) =>
    tallying(scoring, await loaderFor(scoring.model, inputsToScore(scoring, data), data), batchSize),
};
