// Pictures with their masks, scaled, cut and flipped alike.
import { InputError, quote } from '../../graph/errors.js';
import { isLoose } from '../../graph/metadata/loose-inputs.js';
import type { Value } from '../../graph/model.js';
import { convertTensor, type TensorData } from '../../graph/tensor/tensor.js';
import type { Loader } from '../batches.js';
import { IGNORED_LABEL, type ClassMask, type SegmentationDataset } from '../dataset.js';
import { describeAugmentation, type Augmentation } from '../pictures/augmentation.js';
import { batchOf, viewsOf, classifierView, wholeView, type View } from '../pictures/batch.js';
import type { Size } from '../pictures/picture.js';
import { describePreprocessing, type PictureInput } from '../pictures/preprocessing.js';
import { nearestPlaces, type Labels } from './class-maps.js';

/** How a model's loss takes masks. */
export interface MaskTarget {
  input: Value;
  /** The model's label for each class of the dataset. */
  places: readonly number[];
  /** The labels that the loss ignores. */
  ignored: readonly number[];
}

/** A mask in the model's labels. */
export async function readLabels(mask: ClassMask, { places, ignored }: MaskTarget): Promise<Labels> {
  const { width, height, data: stored } = await mask.read();
  const data = new Int32Array(stored.length);
  for (let at = 0; at < data.length; at++) {
    const label = stored[at] === IGNORED_LABEL ? ignored[0] : places[stored[at]];
    if (label === undefined) {
      throw new InputError(
        stored[at] === IGNORED_LABEL
          ? `${quote(mask.name)} has pixels to ignore, and the model's loss ignores none. Give it --loss SparseSoftmaxCrossEntropy.`
          : `${quote(mask.name)} holds the label ${stored[at]}, and the data has ${places.length} classes, from 0.`,
      );
    }
    data[at] = label;
  }
  return { width, height, data };
}

/** The labels under a view. Beyond the picture they are `outside`, or those of its edge. */
function labelsUnder(view: View, labels: Labels, target: Int32Array, outside?: number): void {
  const along = (first: number, side: keyof Size): number[] => {
    const places = nearestPlaces(labels[side], view.pixels[side]);
    const beyond = (at: number): number => (outside === undefined ? places.at(at < 0 ? 0 : -1)! : -1);
    return Array.from({ length: view[side] }, (_, i) => places[first + i] ?? beyond(first + i));
  };
  const [rows, columns] = [along(view.top, 'height'), along(view.left, 'width')];
  if (view.flipped) columns.reverse();
  for (let y = 0, at = 0; y < rows.length; y++) {
    for (const column of columns)
      target[at++] = rows[y] < 0 || column < 0 ? outside! : labels.data[rows[y] * labels.width + column];
  }
}

/** Training may cut the pictures, as a classifier's. Scoring takes all of each, at the size `whole`. */
export function maskLoader(
  { samples }: SegmentationDataset,
  input: PictureInput,
  whole: Size | ((picture: Size) => Size),
  target: MaskTarget,
  augmentation?: Augmentation,
): Loader {
  return {
    length: samples.length,
    notes: [describePreprocessing(input), ...describeAugmentation(augmentation)],
    async load({ indices, randomFor }) {
      const chosen = indices.map((index) => samples.at(index)!);
      const seeing = viewsOf(chosen, (picture, i) =>
        randomFor
          ? classifierView(picture, input, augmentation, randomFor(indices[i]))
          : wholeView(picture, whole),
      );
      const [views, masks] = await Promise.all([
        seeing,
        Promise.all(chosen.map(({ mask }) => readLabels(mask, target))),
      ]);
      const { width, height } = views[0];
      const data = new Int32Array(views.length * height * width);
      views.forEach((view, i) =>
        labelsUnder(view, masks[i], data.subarray(i * height * width), target.ignored[0]),
      );
      const dims = [views.length, ...(target.input.dims?.length === 4 ? [1] : []), height, width];
      return {
        [input.input]: batchOf(views, input, views[0]),
        [target.input.name]: convertTensor({ type: 'int32', dims, data }, target.input.type),
      };
    },
  };
}

function scaled(masks: TensorData, from: Size, to: Size, dims: number[]): TensorData {
  const [rows, columns] = [nearestPlaces(from.height, to.height), nearestPlaces(from.width, to.width)];
  const result = new (masks.data.constructor as Int32ArrayConstructor)(masks.dims[0] * to.height * to.width);
  for (let sample = 0, at = 0; sample < masks.dims[0]; sample++) {
    for (const row of rows)
      for (const column of columns)
        result[at++] = masks.data[(sample * from.height + row) * from.width + column] as number;
  }
  return { type: masks.type, dims, data: result };
}

/** Scales masks of the pictures' size to that of the scores, for a model that does not enlarge those itself. */
export function scalingMasks(
  loader: Loader,
  pictures: PictureInput,
  labels: Value,
  scoreSize: (picture: Size) => Size | undefined,
): Loader {
  const known = new Map<string, Size | undefined>();
  const sizeFor = (from: Size): Size | undefined => {
    const key = `${from.height}x${from.width}`;
    if (!known.has(key)) known.set(key, scoreSize(from));
    const to = known.get(key);
    return to?.height === from.height && to.width === from.width ? undefined : to;
  };
  const usual = pictures.size && sizeFor({ height: pictures.size[0], width: pictures.size[1] });
  return {
    ...loader,
    notes: [
      ...loader.notes,
      ...(usual
        ? [`The scores are ${usual.height}x${usual.width}, so the loss takes the masks at that size.`]
        : []),
    ],
    async load(request) {
      const feeds = await loader.load(request);
      const [height, width] = feeds[pictures.input].dims.slice(pictures.layout === 'NCHW' ? 2 : 1);
      const [masks, to] = [feeds[labels.name], sizeFor({ height, width })];
      if (!to || masks.data.length !== masks.dims[0] * height * width) return feeds;
      const channel = labels.dims?.length === 4 && !isLoose(labels.dims) ? [1] : [];
      const dims = [masks.dims[0], ...channel, to.height, to.width];
      return { ...feeds, [labels.name]: scaled(masks, { height, width }, to, dims) };
    },
  };
}
