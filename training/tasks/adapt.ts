// Readies a model for training: its task, its preprocessing, its head and its loss.
import type { Dataset } from '../../data/dataset.js';
import { statePreprocessing } from '../../data/pictures/preprocessing.js';
import { InputError } from '../../graph/errors.js';
import { SWITCHED_OFF } from '../../graph/metadata/phase.js';
import type { Preprocessing } from '../../graph/metadata/pictures.js';
import { TASK } from '../../graph/metadata/task.js';
import { readTrainingInfo } from '../../graph/metadata/training-info.js';
import type { Model } from '../../graph/model.js';
import {
  listOf,
  NAME,
  POSITIVE_COUNT,
  quoteAll,
  withoutUndefined,
  type Check,
} from '../../graph/option-checks.js';
import type { Loss, SpecOptions } from '../prepare/training-spec.js';
import type { OptimizerOptions } from '../step/optimizers.js';
import { decideTask, taskOf, taskOfLabels } from './decide.js';
import { chooseLosses } from './losses.js';
import type { TaskName } from './table.js';
import type { Request } from './task.js';

export interface TaskOptions {
  /** What the model is for. By default the data, the loss or the model tell. */
  task?: TaskName;
  /** What `fit` will train on. The model gets a head for its classes, and a loss if it has none. */
  data?: Dataset;
  /** How a picture becomes the input, where the model does not say or says otherwise. */
  pictures?: Partial<Preprocessing>;
  /** The names of the classes, or their number. By default those of the data. */
  classes?: readonly string[] | number;
}

export const CLASS_LIST: Check = {
  expected: 'a list of names, or their number',
  accepts: (value) =>
    POSITIVE_COUNT.accepts(value) || (listOf(NAME).accepts(value) && (value as string[]).length > 0),
};

type Options = TaskOptions & SpecOptions & Request;

/** What to train with, and what the user should know. */
interface Adapted {
  loss: readonly Loss[];
  optimizer: OptimizerOptions;
  notes: string[];
  /** Why training may not go as it did in Dragon. */
  warnings: string[];
  /** The weights that were made anew for the data. */
  replaced: ReadonlySet<string>;
  /** We have neither converted nor trained it. */
  isForeign: boolean;
}

function phaseWarnings(model: Model, { forceTrainPhase }: Options): string[] {
  const off =
    SWITCHED_OFF.read(model)?.operators.filter((type) => !forceTrainPhase || !type.includes('Norm')) ?? [];
  if (off.length === 0) return [];
  return [
    `The model was converted in the test phase, so its ${off.join(' and ')} will not act as in training. Convert it with --phase train.`,
  ];
}

/** Edits the model. */
export async function adaptModel(model: Model, options: Options): Promise<Adapted> {
  const { data } = options;
  const isForeign = !model.metadata.has(TASK.key) && !readTrainingInfo(model);
  const stored = new Set(model.graph.initializers.values());
  statePreprocessing(model, options.pictures);
  const decision = decideTask(model, {
    ...options,
    task: options.task ?? (await taskOfLabels(model, options)),
  });
  const task = taskOf(model, data);
  const adapted = await task.adapt(model, options);
  const { losses, notes } = adapted.loss
    ? { losses: adapted.loss, notes: [] }
    : chooseLosses(model, data, options.loss);
  if (losses.length === 0 && options.loss === undefined) {
    throw new InputError(
      `The model does not say what its loss is. Name one of its tensors as the loss, or attach one such as ` +
        `SparseSoftmaxCrossEntropy. Its outputs are ${quoteAll(model.graph.outputs.map(({ name }) => name))}.`,
    );
  }
  return {
    loss: losses,
    optimizer: {
      type: 'sgd',
      ...adapted.optimizer,
      ...withoutUndefined(options.optimizer ?? {}),
    } as OptimizerOptions,
    // Without data, the task changes nothing in the training.
    notes: [...(data ? decision.notes : []), ...adapted.notes, ...notes],
    warnings: data && task.trainsInTestPhase ? [] : phaseWarnings(model, options),
    replaced: new Set(
      [...model.graph.initializers].flatMap(([name, now]) => (stored.has(now) ? [] : [name])),
    ),
    isForeign,
  };
}
