// A dense detector's feeds: pictures scaled and padded, with the sizes that its decoder needs and, to train, targets.
import type { Decoder } from '../../graph/metadata/decoders.js';
import { tensorOf, type TensorData } from '../../graph/tensor/tensor.js';
import type { Loader } from '../batches.js';
import type { Annotation, DetectionDataset } from '../dataset.js';
import { batchOf, type Augmentation } from '../pictures/batch.js';
import type { Pixels, Size } from '../pictures/picture.js';
import { describePreprocessing, type PictureInput } from '../pictures/preprocessing.js';
import { areaOf } from './boxes.js';
import { assignTargets, countAnchors, gridOf } from './targets.js';

/** The inputs that a detector's losses add. */
export const TARGET_INPUTS = { labels: 'anchor_labels', deltas: 'anchor_deltas' } as const;

/** SeetaDet's for COCO. Smaller pictures stay as they are. */
const LONGEST_SIDES = { shorter: 800, longer: 1333 };

export interface DetectorInput {
  pictures: PictureInput;
  decoder: Decoder;
  /** The sides of a batch are multiples of it. */
  alignment: number;
}

/** A picture as the detector sees it. Its objects are in the coordinates of the `original`. */
export interface Scene {
  pixels: Pixels;
  original: Size;
  flipped?: boolean;
  objects?: readonly Annotation[];
}

export function scaledSize({ pictures: { size } }: DetectorInput, { width, height }: Size): Size {
  const [shorter, longer] = [Math.min(width, height), Math.max(width, height)];
  const factor = size
    ? Math.min(size[0] / height, size[1] / width)
    : Math.min(1, LONGEST_SIDES.shorter / shorter, LONGEST_SIDES.longer / longer);
  return { width: Math.max(Math.round(width * factor), 1), height: Math.max(Math.round(height * factor), 1) };
}

export function paddedSize({ pictures: { size }, alignment }: DetectorInput, scaled: readonly Size[]): Size {
  const [height, width] = (
    size ?? (['height', 'width'] as const).map((side) => Math.max(...scaled.map((each) => each[side])))
  ).map((length) => Math.ceil(length / alignment) * alignment);
  return { width, height };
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

/** With targets, if the scenes have objects listed. */
export function detectorFeeds(
  input: DetectorInput,
  scenes: readonly Scene[],
  size: Size = paddedSize(
    input,
    scenes.map(({ pixels }) => pixels),
  ),
): Record<string, TensorData> {
  const { pictures, decoder } = input;
  const views = scenes.map(({ pixels, flipped = false }) => ({
    pixels,
    flipped,
    left: 0,
    top: 0,
    width: pixels.width,
    height: pixels.height,
  }));
  const info = scenes.flatMap(({ pixels: { width, height }, original }) => [
    height,
    width,
    height / original.height,
    width / original.width,
  ]);
  return {
    [pictures.input]: batchOf(views, pictures, size),
    [decoder.tensors.imageInfo]: tensorOf('float32', [scenes.length, 4], info),
    [decoder.tensors.gridInfo]: tensorOf('int64', [decoder.strides.length, 2], gridOf(decoder, size).flat()),
    ...(scenes[0].objects && targetFeeds(input, scenes, size)),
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
      return detectorFeeds(
        input,
        await Promise.all(scenes),
        paddedSize(
          input,
          sizes.map((size) => scaledSize(input, size)),
        ),
      );
    },
  };
}
