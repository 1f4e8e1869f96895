import type { Value } from '../../graph/model.js';
import { tensorOf, type TensorData } from '../../graph/tensor/tensor.js';
import type { Loader } from '../batches.js';
import type { MultiLabelDataset, PictureDataset } from '../dataset.js';
import { describeAugmentation, type Augmentation } from './augmentation.js';
import { batchOf, classifierView, viewsOf } from './batch.js';
import { describePreprocessing, type PictureInput } from './preprocessing.js';

/** A row for each sample, with 1 for its classes and 0 for the others. */
export function denseLabels(
  { type, dims }: Value,
  classes: number,
  rows: readonly (readonly number[])[],
): TensorData {
  const values = new Uint8Array(rows.length * classes);
  rows.forEach((labels, sample) => labels.forEach((label) => (values[sample * classes + label] = 1)));
  return tensorOf(type, [rows.length, classes, ...(dims?.slice(2).map(() => 1) ?? [])], values);
}

/** `places` has the model's label for each class of the dataset. Given `labels.classes`, the labels are dense. */
export function pictureLoader(
  { samples }: PictureDataset | MultiLabelDataset,
  input: PictureInput,
  labels: Value & { classes?: number },
  places: readonly number[],
  augmentation?: Augmentation,
): Loader {
  return {
    length: samples.length,
    notes: [describePreprocessing(input), ...describeAugmentation(augmentation)],
    async load({ indices, randomFor }) {
      const chosen = indices.map((index) => samples.at(index)!);
      const views = await viewsOf(chosen, (picture, i) =>
        classifierView(picture, input, augmentation, randomFor?.(indices[i])),
      );
      const rows = chosen.map((sample) =>
        ('labels' in sample ? sample.labels : [sample.label]).map((label) => places[label]),
      );
      const dims = (labels.dims ?? [0]).map((_, axis) => (axis === 0 ? indices.length : 1));
      return {
        [input.input]: batchOf(views, input, views[0]),
        [labels.name]: labels.classes
          ? denseLabels(labels, labels.classes, rows)
          : tensorOf(labels.type, dims, rows.flat()),
      };
    },
  };
}
