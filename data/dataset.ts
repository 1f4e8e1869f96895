// What a model is trained on or judged by. A dataset knows nothing of the model; a loader joins the two.
import { InputError, quote } from '../graph/errors.js';
import { checkValue, FRACTION, quoteAll, required, type Check } from '../graph/option-checks.js';
import { DATA_TYPES, type DataType } from '../graph/tensor/data-type.js';
import { elementCount, type TensorData } from '../graph/tensor/tensor.js';
import type { Picture, Size } from './pictures/picture.js';
import { shuffled } from './random.js';

/** An array is one. Any other may make its samples when they are asked for. */
export interface Samples<T> {
  readonly length: number;
  at(index: number): T | undefined;
}

/** An array whose first axis counts samples. One with no axes is the same for every batch. */
export interface SampleArray {
  type: DataType;
  dims: readonly number[];
  rows(indices: ArrayLike<number>): Promise<TensorData>;
}

/** Named arrays, as in an `.npz` file. */
export interface ArrayDataset {
  kind: 'arrays';
  /** What messages call it. */
  name: string;
  arrays: ReadonlyMap<string, SampleArray>;
  /** Which of a number of samples belong to it; all by default. */
  select?(samples: number): ArrayLike<number>;
}

/** Pictures of one class each. A label is a place in `classes`. */
export interface PictureDataset {
  kind: 'pictures';
  name: string;
  classes: readonly string[];
  samples: Samples<{ picture: Picture; label: number }>;
}

/** Pictures with any number of classes each. A label is a place in `classes`. */
export interface MultiLabelDataset {
  kind: 'labels';
  name: string;
  classes: readonly string[];
  samples: Samples<{ picture: Picture; labels: readonly number[] }>;
}

/** What a pixel that counts for nothing holds in a `ClassMap`. */
export const IGNORED_LABEL = 255;

/** A label for each pixel, row by row from the top; 255 where it is ignored. */
export interface ClassMap extends Size {
  data: Uint8Array;
}

/** A picture's class map, decoded when it is needed. It has the picture's size. */
export interface ClassMask {
  /** What messages call it. */
  name: string;
  read(): Promise<ClassMap>;
}

/** Pictures with a class for each pixel. */
export interface SegmentationDataset {
  kind: 'masks';
  name: string;
  classes: readonly string[];
  /** The data names no classes: they are '0', '1' and so on, and stand for the model's in order. */
  numbered?: boolean;
  samples: Samples<{ picture: Picture; mask: ClassMask }>;
}

/** COCO's run lengths, column by column and starting with the background: numbers, or its compressed text. */
export interface RunLengths {
  size: readonly [height: number, width: number];
  counts: readonly number[] | string;
}

/** An object's outline as COCO has it: polygons of `x, y, x, y, ...` in pixels, or run lengths. */
export type Segmentation = readonly (readonly number[])[] | RunLengths;

/** `x1, y1, x2, y2` in pixels from the top left corner. */
export type Box = readonly [number, number, number, number];

/** One object in a picture. */
export interface Annotation {
  label: number;
  box: Box;
  /** The box holds many objects. Finding or missing them counts for nothing. */
  crowd?: boolean;
  /** Pascal VOC's flag: one object, whose finding or missing counts for nothing. */
  difficult?: boolean;
  segmentation?: Segmentation;
  /** Sorts it among small, medium and large objects; the box's by default. */
  area?: number;
}

/** Pictures with boxes. */
export interface DetectionDataset {
  kind: 'boxes';
  name: string;
  classes: readonly string[];
  /** As in a `SegmentationDataset`. */
  numbered?: boolean;
  /** COCO's id for each class. */
  ids?: readonly number[];
  samples: Samples<{ picture: Picture; objects: readonly Annotation[]; id?: number | string }>;
}

export function hasOutlines({ samples }: DetectionDataset): boolean {
  for (let index = 0; index < samples.length; index++)
    if (samples.at(index)!.objects.some(({ segmentation }) => segmentation)) return true;
  return false;
}

/** Pictures, with labels of any kind. */
export type LabelledPictures = PictureDataset | MultiLabelDataset | SegmentationDataset | DetectionDataset;

/** What `fit` and `score` take. */
export type Dataset = ArrayDataset | LabelledPictures;

export const DATASET: Check = {
  expected: 'a dataset, as from openDataset',
  accepts: (value) =>
    ['arrays', 'pictures', 'labels', 'masks', 'boxes'].includes((value as Dataset | null)?.kind ?? ''),
};

export function inMemory(tensor: TensorData): SampleArray {
  const { type, dims, data } = tensor;
  const width = elementCount(dims.slice(1));
  async function rows(indices: ArrayLike<number>): Promise<TensorData> {
    if (dims.length === 0) return tensor;
    const picked = new DATA_TYPES[type].array(indices.length * width);
    for (let i = 0; i < indices.length; i++)
      picked.set(data.subarray(indices[i] * width, (indices[i] + 1) * width) as never, i * width);
    return { type, dims: dims.with(0, indices.length), data: picked };
  }
  return { type, dims, rows };
}

/** A dataset of tensors by the names of the model's inputs, samples first. */
export function arrayDataset(
  arrays: Readonly<Record<string, TensorData>>,
  name: string = 'the data',
): ArrayDataset {
  return {
    kind: 'arrays',
    name,
    arrays: new Map(Object.entries(arrays).map(([key, tensor]) => [key, inMemory(tensor)])),
  };
}

/** Holds a random `share` of the samples out for validation. Gives the rest, then those. */
export function splitDataset<T extends Dataset>(
  dataset: T,
  share: number,
  seed: number = 0,
): [training: T, validation: T] {
  checkValue('The share to hold out', share, required(FRACTION));
  const part = (side: 0 | 1): T => {
    const among = (samples: number): Uint32Array => {
      const count = Math.max(Math.round(samples * share), 1);
      if (count >= samples)
        throw new InputError(`${quote(dataset.name)} has too few samples to hold ${share} of them out.`);
      const order = shuffled(samples, seed, -1);
      return (side ? order.slice(0, count) : order.slice(count)).sort();
    };
    if (dataset.kind === 'arrays') {
      const select = (samples: number): ArrayLike<number> => {
        const own = dataset.select?.(samples);
        return own ? among(own.length).map((index) => own[index]) : among(samples);
      };
      return { ...dataset, select };
    }
    const indices = among(dataset.samples.length);
    return {
      ...dataset,
      samples: { length: indices.length, at: (index: number) => dataset.samples.at(indices[index]) },
    };
  };
  return [part(0), part(1)];
}

/**
 * For each class of the data, its place among the model's `count` classes: by name, or in order where the model
 * has no names. A class that the model lacks is an error if `isUsed`, and else -1.
 */
export function matchClasses(
  data: LabelledPictures,
  known: readonly string[] | undefined,
  count: number | undefined,
  isUsed: (label: number) => boolean = () => true,
): number[] {
  const { name, classes } = data;
  if ('numbered' in data && data.numbered) {
    const most = count ?? known?.length ?? classes.length;
    if (classes.length <= most) return classes.map((_, label) => label);
    throw new InputError(
      `${quote(name)} has the label ${classes.length - 1}, and the model has ${most} classes, from 0.`,
    );
  }
  if (!known && (count ?? classes.length) !== classes.length)
    throw new InputError(
      `${quote(name)} has ${classes.length} classes, and the model ${count}, with no names. Name the model's with --classes.`,
    );
  const composed = known?.map((own) => own.normalize());
  const isSame = !composed || composed.join('\n') === classes.join('\n').normalize();
  // A model that was trained on Roboflow's group as a class has a name twice. It learnt the later one.
  const places = classes.map((own, label) => (isSame ? label : composed.lastIndexOf(own.normalize())));
  const unknown = classes.filter((_, label) => places[label] < 0 && isUsed(label));
  if (unknown.length === 0) return places;
  throw new InputError(
    `${quote(name)} has the class ${quoteAll(unknown)}, which the model does not know. Its classes are ${quoteAll(known!)}.`,
  );
}
