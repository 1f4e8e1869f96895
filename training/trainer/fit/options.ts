import { DATASET, type Dataset } from '../../../data/dataset.js';
import type { Augmentation } from '../../../data/pictures/augmentation.js';
import { InputError } from '../../../graph/errors.js';
import { BOOLEAN, checkOptions, FUNCTION, OBJECT, POSITIVE_COUNT } from '../../../graph/option-checks.js';
import type { Figures } from '../../tasks/parts/scoring.js';
import type { StepResult } from '../trainer.js';
import type { Validation } from './history.js';

/** Where a run stands. */
export interface FitResult {
  steps: number;
  totalSteps: number;
  /** The mean over the last 50 steps. Null if none was ever taken. */
  loss: number | null;
  /** `[step, loss]`, with neighbours merged in a long run. */
  curve: [number, number][];
  validations: readonly Validation[];
  /** With its checkpoint, unless that was reached before a resume. */
  best?: Validation & { checkpoint?: Uint8Array };
  /** Why it ended before `totalSteps`. */
  stopped?: 'signal' | 'patience';
}

export interface FitOptions extends Pick<Augmentation, 'flip' | 'crop'> {
  /**
   * Whether pictures are varied in the task's usual ways: by default for detectors, and under the recipe. `flip` and
   * `crop` overrule it, each for its own. A resumed run keeps its own.
   */
  augment?: boolean;
  /** Scored after each epoch, and at the end. Where the recipe chooses the length, at most ten times. */
  validation?: Dataset;
  /** Passes over the data, those before a resume included. The default depends on the task. */
  epochs?: number;
  /** Steps in all, those before a resume included, in place of epochs. */
  steps?: number;
  /** Over all ranks. The default depends on the task. */
  batchSize?: number;
  /** Batches whose mean gradient makes one step. */
  accumulate?: number;
  /** Stops after this many validations in a row that are not the best. */
  patience?: number;
  /** Stops between two steps. Another `fit` goes on from there. */
  signal?: AbortSignal;
  /** Told of each guess and each warning. */
  onNote?(text: string): void;
  /** `meanLoss` is over the last 50 steps. `save` may be called in here; `progress` makes the result so far. */
  onStep?(step: StepResult & { meanLoss: number; totalSteps: number; progress(): FitResult }): unknown;
  /** `checkpoint` is given where these are the best metrics so far. */
  onValidation?(
    validation: Validation & { epoch: number; figures: Figures; checkpoint?: Uint8Array },
  ): unknown;
}

export function checkFitOptions(options: FitOptions): void {
  checkOptions('options', options, {
    validation: DATASET,
    ...Object.fromEntries(
      ['epochs', 'steps', 'batchSize', 'accumulate', 'patience'].map((key) => [key, POSITIVE_COUNT]),
    ),
    augment: BOOLEAN,
    flip: BOOLEAN,
    crop: BOOLEAN,
    signal: OBJECT,
    onNote: FUNCTION,
    onStep: FUNCTION,
    onValidation: FUNCTION,
  });
  if (options.epochs && options.steps) throw new InputError('Give epochs or steps, not both.');
  if (options.patience && !options.validation)
    throw new InputError('Stopping early needs data to validate on. Give --val or --val-split.');
}
