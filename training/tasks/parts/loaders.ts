// Joins a dataset to the inputs of a model.
import type { Need } from '../../../data/arrays/fitting.js';
import { matchArrays } from '../../../data/arrays/loader.js';
import type { ArrayDataset, Dataset, SampleArray } from '../../../data/dataset.js';
import type { Augmentation } from '../../../data/pictures/augmentation.js';
import { pixelInputOf, type PictureInput } from '../../../data/pictures/preprocessing.js';
import { InputError, quote } from '../../../graph/errors.js';
import { PICTURES } from '../../../graph/metadata/pictures.js';
import type { Model, Value } from '../../../graph/model.js';
import { quoteAll } from '../../../graph/option-checks.js';
import { range } from '../../../graph/shapes/dims.js';
import { elementCount, toNumbers } from '../../../graph/tensor/tensor.js';
import type { Head } from '../heads/find.js';
import type { Tuning } from '../task.js';
import { fedInputs } from './network.js';

/** The size of a run where the task knows no better. */
export const USUAL_RUN = { batchSize: 32, epochs: 1 };

export const USUAL_TUNING: Tuning = {
  epochs: 10,
  leastSteps: 100,
  rates: { trained: 5e-4, fresh: 0.1 },
  batch: { share: 1, least: 8, most: 64 },
};
/** Mirroring gains little, and would ruin classes such as digits, arrows and hands. */
export const USUAL_AUGMENTATION: Augmentation = { zoom: [0.9, 1.4], crop: true, colour: 0.2 };

const MOST_VALUES_LOOKED_AT = 2 ** 20;

/** What each input is for. */
export function needsOf(model: Model, inputs: readonly Value[], heads: readonly Head[]): Need[] {
  const stated = PICTURES.read(model);
  const hasPixels =
    stated && inputs.some(({ name, dims }) => dims?.length === 4 && name === (stated.input ?? name));
  const pictures = hasPixels ? pixelInputOf(model) : undefined;
  return inputs.map((input) => {
    const head = heads.findLast((each) => each.input === input.name);
    return {
      ...input,
      labels: head && { ...head, onePerSample: head.shape === 'row' },
      pictures: pictures?.input === input.name ? pictures : undefined,
    };
  });
}

/** `data`, which a task has found to hold arrays. */
export function arraysFor(data: Dataset, { flip, crop }: Augmentation = {}): ArrayDataset {
  if (!flip && !crop) return data as ArrayDataset;
  throw new InputError(`Only pictures can be flipped or cropped, and ${quote(data.name)} holds arrays.`);
}

/** The array that will feed an input. */
export function sourceOf(data: ArrayDataset, needs: readonly Need[], input: string): SampleArray | undefined {
  return data.arrays.get(matchArrays(data, needs).get(input)!);
}

/** The arrays that the head itself does not need. One named `labels` speaks for all. */
export function spareArrays({ graph }: Model, { logits }: Head, data: ArrayDataset): SampleArray[] {
  const needs = fedInputs(graph, [logits]);
  const taken = new Set(matchArrays(data, needs).values());
  const spare = new Map([...data.arrays].filter(([name, { dims }]) => !taken.has(name) && dims.length > 0));
  return spare.has('labels') ? [spare.get('labels')!] : [...spare.values()];
}

/** Enough of an array to tell what it holds. */
export async function firstValues(array: SampleArray): Promise<number[]> {
  const rows = Math.ceil(MOST_VALUES_LOOKED_AT / elementCount(array.dims.slice(1)));
  return toNumbers(await array.rows(range(0, Math.min(rows, array.dims[0]))));
}

/** The one input beside the pictures. */
export function labelInputFor(data: Dataset, pictures: PictureInput, inputs: readonly Value[]): Value {
  const [labels, ...others] = inputs.filter(({ name }) => name !== pictures.input);
  if (labels && others.length === 0) return labels;
  throw new InputError(
    `${quote(data.name)} gives a picture and its labels, and the model needs ${quoteAll(inputs.map(({ name }) => name))}. Feed it from an .npz file.`,
  );
}
