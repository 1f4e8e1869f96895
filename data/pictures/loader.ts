import type { Value } from '../../graph/model.js';
import { tensorOf } from '../../graph/tensor/tensor.js';
import type { Loader } from '../batches.js';
import type { PictureDataset } from '../dataset.js';
import { batchOf, checkSizes, classifierView, type Augmentation } from './batch.js';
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
      checkSizes(views, (place) => chosen[place].picture.name, views[0], chosen[0].picture.name);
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
