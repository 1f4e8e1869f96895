// What each entry of the task table supplies.
import type { Loader } from '../../data/batches.js';
import type { ArrayDataset, Dataset } from '../../data/dataset.js';
import type { Augmentation } from '../../data/pictures/augmentation.js';
import type { Preprocessing } from '../../graph/metadata/pictures.js';
import type { Model, Value } from '../../graph/model.js';
import type { AttachedLoss } from '../prepare/attached-losses.js';
import type { Loss } from '../prepare/training-spec.js';
import type { OptimizerOptions } from '../step/optimizers.js';
import type { Head } from './heads/find.js';
import type { Prediction, Reader } from './parts/prediction.js';
import type { Metric, Scorer, Scoring } from './parts/scoring.js';

/** A model whose task is being decided. */
export interface Candidate {
  model: Model;
  /** The main one is the last. */
  heads: readonly Head[];
}

/** What the user asked of a training. */
export interface Request {
  data?: Dataset;
  pictures?: Partial<Preprocessing>;
  classes?: readonly string[] | number;
  loss?: Loss | readonly Loss[];
  optimizer?: Partial<OptimizerOptions>;
  seed?: number;
}

/** What a task has made of a request. */
export interface Adaptation {
  notes: string[];
  /** Losses that it has built into the model. */
  loss?: Loss[];
  /** Settings for whatever the user left open. */
  optimizer?: Partial<OptimizerOptions>;
}

/** A run's batches, and its size where the user gives none. */
export interface Training {
  loader: Loader;
  batchSize: number;
  epochs: number;
  /** A small dataset gets more epochs, to reach this. */
  leastSteps?: number;
}

/** A task's part in the recipe for trained weights. */
export interface Tuning extends Required<Pick<Training, 'epochs' | 'leastSteps'>> {
  /** Adam's rate: for a trained weight as a share of its scale, and for a fresh layer times the root of its fan-in. */
  rates: { trained: number; fresh: number };
  /** A batch is this share of the root of the number of samples, within these limits. */
  batch: { share: number; least: number; most: number };
}

export interface Task {
  /** What a model needs for it, as the end of a sentence. */
  needs: string;
  /** The datasets that it takes. The first is the one that calls for this task. */
  data: readonly Dataset['kind'][];
  /** The attached losses that train it. */
  losses: readonly AttachedLoss['type'][];
  /** Its main metrics. The first that a validation has chooses the best weights. */
  metrics: readonly Metric[];
  /** It is fine-tuned from a model in the test phase, so that is no cause for a warning. */
  trainsInTestPhase?: boolean;
  tuning: Tuning;
  /** How it varies pictures, unless it is told otherwise. */
  augmentation?: Augmentation;
  /** It does so with any optimizer, and not only under the recipe. */
  alwaysAugments?: boolean;

  /** Whether the model could serve, if the user or the data ask for this task. */
  fits(candidate: Candidate): boolean;
  /** Whether the graph of a model that fits shows this task by itself. */
  evidence(candidate: Candidate): 'certain' | 'likely' | undefined;
  /** Whether the labels among these arrays are of its kind and no other's. */
  recognisesLabels?(candidate: Candidate, data: ArrayDataset): Promise<boolean>;

  /** Edits a model that is about to be trained: its head, and losses that only the task can build. */
  adapt(model: Model, request: Request): Promise<Adaptation>;
  /** Edits a model that is about to predict. */
  prepare?(model: Model): void;
  /** Its usual loss, or `given` with what the user left out. None, if the data has no labels for it. */
  attach?(model: Model, data: Dataset, given?: AttachedLoss): AttachedLoss[];

  /** `inputs` are those of a step. */
  training(
    model: Model,
    inputs: readonly Value[],
    data: Dataset,
    augmentation: Augmentation,
  ): Promise<Training>;
  /** Checks that the data suits the model. */
  scorer(scoring: Scoring, data: Dataset, batchSize?: number): Promise<Scorer>;
  /** Undefined for a model that gives only tensors. */
  reader?(model: Model): Reader | undefined;
  /** Which of a picture's predictions are worth drawing; all by default. */
  drawn?(found: readonly Prediction[]): readonly Prediction[];
}
