// A detector's feeds: pictures scaled and padded, with the sizes that its decoder needs and, to train, targets.
import type { TensorData } from '../../graph/tensor/tensor.js';
import type { Loader } from '../batches.js';
import type { DetectionDataset } from '../dataset.js';
import { describeAugmentation, type Augmentation } from '../pictures/augmentation.js';
import type { Size } from '../pictures/picture.js';
import { describePreprocessing } from '../pictures/preprocessing.js';
import { randomStream } from '../random.js';
import { paddedBatch, type Framing, type Scaled } from './framing.js';
import { batchShape, readScene, withOwnZoom, type Scene } from './scenes.js';

export interface DetectorInput extends Framing {
  /** What the model needs to know of a batch that was padded to `size`. */
  describe(batch: readonly Scaled[], size: Size): Record<string, TensorData>;
}

export interface TrainingInput extends DetectorInput {
  targets(scenes: readonly Scene[], size: Size): Record<string, TensorData>;
  /** Pascal VOC's difficult objects are treated as crowds are. */
  ignoresDifficult?: boolean;
}

/** `places` has the model's label for each class of the dataset. */
export function detectionLoader(
  { samples }: DetectionDataset,
  input: TrainingInput,
  places: readonly number[],
  usual: Augmentation = {},
): Loader {
  const augmentation = withOwnZoom(input, usual);
  return {
    length: samples.length,
    notes: [describePreprocessing(input.pictures), ...describeAugmentation(augmentation)],
    async load({ indices, whole, randomFor }) {
      const varying = randomFor ? augmentation : {};
      // Every rank pads to the size of the whole batch, so that sharing it changes nothing.
      const batch = whole.map((index) => samples.at(index)!);
      const originals = await Promise.all(batch.map(({ picture }) => picture.size()));
      const size = batchShape(input, originals, varying);
      const scenes = await Promise.all(
        indices.map((index) => {
          const place = whole.indexOf(index);
          const objects = batch[place].objects.map((object) => ({
            ...object,
            label: places[object.label],
            crowd: object.crowd || (object.difficult && input.ignoresDifficult),
          }));
          const sample = { picture: batch[place].picture, original: originals[place], objects };
          return readScene(input, sample, size, varying, randomFor?.(index) ?? randomStream(index));
        }),
      );
      return {
        [input.pictures.input]: paddedBatch(input, scenes, size),
        ...input.describe(scenes, size),
        ...input.targets(scenes, size),
      };
    },
  };
}
