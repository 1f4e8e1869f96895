import { InputError, quote } from '../../graph/errors.js';
import type { Value } from '../../graph/model.js';
import { tensorOf } from '../../graph/tensor/tensor.js';
import type { Loader } from '../batches.js';
import type { PictureDataset } from '../dataset.js';
import { batchOf, classifierView, type Augmentation } from './batch.js';
import { describePreprocessing, type PictureInput } from './preprocessing.js';

/** `places` has the model's label for each class of the dataset. */
export function pictureLoader(
  { samples }: PictureDataset,
  input: PictureInput,
  labels: Value,
  places: readonly number[],
  augmentation?: Augmentation,
): Loader {
  return {
    length: samples.length,
    notes: [describePreprocessing(input)],
    async load({ indices, randomFor }) {
      const chosen = indices.map((index) => samples.at(index)!);
      const views = await Promise.all(
        chosen.map(({ picture }, i) => classifierView(picture, input, augmentation, randomFor?.(indices[i]))),
      );
      const odd = views.findIndex(
        ({ width, height }) => width !== views[0].width || height !== views[0].height,
      );
      if (odd >= 0)
        throw new InputError(
          `${quote(chosen[0].picture.name)} and ${quote(chosen[odd].picture.name)} differ in size. Give --size.`,
        );
      const dims = (labels.dims ?? [0]).map((_, axis) => (axis === 0 ? indices.length : 1));
      return {
        [input.input]: batchOf(views, input, views[0]),
        [labels.name]: tensorOf(
          labels.type,
          dims,
          chosen.map(({ label }) => places[label]),
        ),
      };
    },
  };
}
