// A dense detector's feeds: pictures scaled and padded, with the sizes that its decoder needs and, to train, targets.
import type { Decoder } from '../../graph/metadata/decoders.js';
import { IMAGE_INFO_COLUMNS } from '../../graph/metadata/detections.js';
import { tensorOf, type TensorData } from '../../graph/tensor/tensor.js';
import type { Loader } from '../batches.js';
import type { Annotation, DetectionDataset } from '../dataset.js';
import type { Augmentation } from '../pictures/batch.js';
import type { Size } from '../pictures/picture.js';
import { describePreprocessing } from '../pictures/preprocessing.js';
import { areaOf } from './boxes.js';
import { imageInfoOf, paddedBatch, paddedSize, scaledSize, type Framing, type Scaled } from './framing.js';
import { assignTargets, countAnchors, gridOf } from './targets.js';

/** The inputs that a detector's losses add. */
export const TARGET_INPUTS = { labels: 'anchor_labels', deltas: 'anchor_deltas' } as const;

export interface DetectorInput extends Framing {
  decoder: Decoder;
  /** One from a config finds its grid by itself, and takes the pictures' own sizes too. */
  isFromConfig?: boolean;
}

/** Its objects are in the coordinates of the `original`. */
interface Scene extends Scaled {
  objects?: readonly Annotation[];
}

/** Cut to the picture, scaled and flipped with it. One that is left with no area goes. */
function placed({ pixels, original, flipped, objects = [] }: Scene): Annotation[] {
  const along = (value: number, side: keyof Size): number =>
    (Math.min(Math.max(value, 0), original[side]) * pixels[side]) / original[side];
  return objects
    .map((object): Annotation => {
      const [x1, y1, x2, y2] = object.box.map((value, corner) =>
        along(value, corner % 2 ? 'height' : 'width'),
      );
      return { ...object, box: flipped ? [pixels.width - x2, y1, pixels.width - x1, y2] : [x1, y1, x2, y2] };
    })
    .filter(({ box }) => areaOf(box) > 0);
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
    assignTargets(decoder, size, placed(scene), {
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
  { flip = true }: Augmentation = {},
): Loader {
  return {
    length: samples.length,
    notes: [describePreprocessing(input.pictures)],
    async load({ indices, whole, randomFor }) {
      // Every rank pads to the size of the whole batch, so that sharing it changes nothing.
      const batch = new Map(whole.map((index) => [index, samples.at(index)!]));
      const sizes = await Promise.all(Array.from(batch.values(), ({ picture }) => picture.size()));
      const scenes = indices.map(async (index): Promise<Scene> => {
        const [{ picture, objects }, original] = [batch.get(index)!, sizes[whole.indexOf(index)]];
        return {
          original,
          pixels: await picture.read(scaledSize(input, original)),
          flipped: flip && !!randomFor && randomFor(index)() < 0.5,
          objects: places && objects.map((object) => ({ ...object, label: places[object.label] })),
        };
      });
      const size = paddedSize(
        input,
        sizes.map((original) => scaledSize(input, original)),
      );
      const loaded = await Promise.all(scenes);
      return {
        [input.pictures.input]: paddedBatch(input, loaded, size),
        ...decoderFeeds(input, loaded, size),
        ...(places && targetFeeds(input, loaded, size)),
      };
    },
  };
}
