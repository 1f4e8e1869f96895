// A dense detector's feeds: pictures scaled and padded, with the sizes that its decoder needs and, to train, targets.
import type { Decoder } from '../../graph/metadata/decoders.js';
import { IMAGE_INFO_COLUMNS } from '../../graph/metadata/detections.js';
import { tensorOf, type TensorData } from '../../graph/tensor/tensor.js';
import type { Loader } from '../batches.js';
import type { DetectionDataset } from '../dataset.js';
import { describeAugmentation, type Augmentation } from '../pictures/augmentation.js';
import type { Size } from '../pictures/picture.js';
import { describePreprocessing } from '../pictures/preprocessing.js';
import { randomStream } from '../random.js';
import { imageInfoOf, paddedBatch, type Framing, type Scaled } from './framing.js';
import { batchShape, readScene, withOwnZoom, type Scene } from './scenes.js';
import { assignTargets, countAnchors, gridOf } from './targets.js';

/** The inputs that a detector's losses add. */
export const TARGET_INPUTS = { labels: 'anchor_labels', deltas: 'anchor_deltas' } as const;

export interface DetectorInput extends Framing {
  decoder: Decoder;
  /** One from a config finds its grid by itself, and takes the pictures' own sizes too. */
  isFromConfig?: boolean;
}

function targetFeeds(
  { decoder }: DetectorInput,
  scenes: readonly Scene[],
  size: Size,
): Record<string, TensorData> {
  const anchors = countAnchors(decoder, size);
  const [labels, deltas] = [
    new Int32Array(scenes.length * anchors),
    new Float32Array(scenes.length * 4 * anchors),
  ];
  scenes.forEach((scene, i) =>
    assignTargets(decoder, size, scene.objects, {
      labels: labels.subarray(i * anchors, (i + 1) * anchors),
      deltas: deltas.subarray(i * 4 * anchors, (i + 1) * 4 * anchors),
    }),
  );
  return {
    [TARGET_INPUTS.labels]: { type: 'int32', dims: [scenes.length, anchors], data: labels },
    [TARGET_INPUTS.deltas]: { type: 'float32', dims: [scenes.length, 4, anchors], data: deltas },
  };
}

/** What the decoder needs to know of a batch that was padded to `size`. */
export function decoderFeeds(
  input: DetectorInput,
  batch: readonly Scaled[],
  size: Size,
): Record<string, TensorData> {
  const { decoder, isFromConfig } = input;
  const { imageInfo, gridInfo } = decoder.tensors;
  if (isFromConfig) return { [imageInfo]: imageInfoOf(input, batch, IMAGE_INFO_COLUMNS) };
  return {
    [imageInfo]: imageInfoOf(input, batch, 4),
    [gridInfo]: tensorOf('int64', [decoder.strides.length, 2], gridOf(decoder, size).flat()),
  };
}

/** `places` has the model's label for each class of the dataset. Without them, no targets are made. */
export function detectionLoader(
  { samples }: DetectionDataset,
  input: DetectorInput,
  places?: readonly number[],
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
          const objects = places
            ? batch[place].objects.map((object) => ({ ...object, label: places[object.label] }))
            : [];
          const sample = { picture: batch[place].picture, original: originals[place], objects };
          return readScene(input, sample, size, varying, randomFor?.(index) ?? randomStream(index));
        }),
      );
      return {
        [input.pictures.input]: paddedBatch(input, scenes, size),
        ...decoderFeeds(input, scenes, size),
        ...(places && targetFeeds(input, scenes, size)),
      };
    },
  };
}
