// From pictures to classes, boxes or masks.
import { readingAhead } from '../../../data/batches.js';
import type { Box } from '../../../data/dataset.js';
import type { Mask } from '../../../data/masks/run-lengths.js';
import { batchOf, classifierView, wholeView } from '../../../data/pictures/batch.js';
import type { Picture, Size } from '../../../data/pictures/picture.js';
import { pictureInputOf, type PictureInput } from '../../../data/pictures/preprocessing.js';
import { InputError } from '../../../graph/errors.js';
import { CLASSES } from '../../../graph/metadata/pictures.js';
import type { Model } from '../../../graph/model.js';
import {
  BOOLEAN,
  checkOptions,
  NON_NEGATIVE,
  POSITIVE_COUNT,
  withoutUndefined,
} from '../../../graph/option-checks.js';
import type { TensorData } from '../../../graph/tensor/tensor.js';
import { fixedBatchOf, inBatches, padded, type Network } from './network.js';

/** A class of a picture, an object in it, or the pixels of one class. */
export interface Prediction {
  /** The class's place among the model's. */
  label: number;
  name: string;
  /** From 0 to 1. */
  score: number;
  /** A detector's: `x1, y1, x2, y2` in the picture's own pixels. */
  box?: Box;
  /** Its pixels as COCO's uncompressed run lengths: column by column, starting outside it. `size` is the picture's height and width. */
  mask?: Mask;
}

export interface PredictOptions {
  /** The least score; 0.3 for a detector, and else 0. */
  threshold?: number;
  /** The most results for a picture; 5 for a classifier, 100 for a detector with no limit of its own, and else all. */
  top?: number;
  /** A box goes if it overlaps a better one of its class by more than this IoU. It can only add to a file's own NMS. */
  nms?: number;
  /** A better box of another class counts too, for objects that cannot overlap. */
  acrossClasses?: boolean;
  /** Pictures in one run; by default, by their size. */
  batchSize?: number;
}

export type Found = Omit<Prediction, 'name'>;
export type Choice = Required<Pick<PredictOptions, 'threshold' | 'top' | 'nms'>> & PredictOptions;

/** How one kind of model is fed and read. */
export interface Reader {
  input: string;
  /** The tensors to compute. They may be inner ones. */
  outputs: readonly string[];
  defaults: Choice;
  /** Pictures of one size share a batch. */
  sizeOf(picture: Picture): Promise<Size>;
  feeds(pictures: readonly Picture[]): Promise<Record<string, TensorData>>;
  read(outputs: Record<string, TensorData>, pictures: readonly Picture[], choice: Choice): Promise<Found[][]>;
}

const PIXELS_IN_A_BATCH = 2 ** 21;

/** As many pictures as keep a batch small, from 1 to `most`. */
export function batchSizeFor({ width, height }: Size, most: number): number {
  return Math.min(Math.max(Math.round(PIXELS_IN_A_BATCH / (width * height)), 1), most);
}

/** Those that reach the threshold, best first. */
export function best(found: readonly Found[], { top, threshold }: Choice): Found[] {
  return found
    .filter(({ score }) => !(score < threshold))
    .sort((a, b) => b.score - a.score)
    .slice(0, top);
}

/** The whole picture, stretched or cut to the input's size. */
export function wholePictures(model: Model): Pick<Reader, 'input' | 'sizeOf' | 'feeds'> {
  const input = pictureInputOf(model);
  return {
    input: input.input,
    sizeOf: async (picture) =>
      input.size ? { height: input.size[0], width: input.size[1] } : picture.size(),
    async feeds(pictures) {
      const views = await Promise.all(pictures.map((picture) => classifierView(picture, input)));
      return { [input.input]: batchOf(views, input, views[0]) };
    },
  };
}

/** All of each picture, with nothing cut away. */
export function stretchedPictures(
  input: PictureInput,
  size: Size | ((picture: Size) => Size),
): Pick<Reader, 'input' | 'sizeOf' | 'feeds'> {
  return {
    input: input.input,
    sizeOf: async (picture) => (typeof size === 'function' ? size(await picture.size()) : size),
    async feeds(pictures) {
      const views = await Promise.all(pictures.map((picture) => wholeView(picture, size)));
      return { [input.input]: batchOf(views, input, views[0]) };
    },
  };
}

/** No picture is padded for another's sake, so its result does not depend on its company. */
async function planBatches(
  reader: Reader,
  pictures: readonly Picture[],
  batchSize?: number,
): Promise<number[][]> {
  const bySize = new Map<string, { size: Size; indices: number[] }>();
  for (const [index, picture] of pictures.entries()) {
    const size = await reader.sizeOf(picture);
    const key = `${size.width} ${size.height}`;
    if (!bySize.has(key)) bySize.set(key, { size, indices: [] });
    bySize.get(key)!.indices.push(index);
  }
  return [...bySize.values()].flatMap(({ size, indices }) =>
    inBatches(indices, batchSize ?? batchSizeFor(size, 64)),
  );
}

/** For each picture its results, best first. */
export async function predict(
  { model, run }: Network,
  reader: Reader,
  pictures: readonly Picture[],
  options: PredictOptions = {},
): Promise<Prediction[][]> {
  checkOptions('options', options, {
    threshold: NON_NEGATIVE,
    top: POSITIVE_COUNT,
    nms: NON_NEGATIVE,
    acrossClasses: BOOLEAN,
    batchSize: POSITIVE_COUNT,
  });
  if (!Array.isArray(pictures) || !pictures.every((picture) => typeof picture?.read === 'function'))
    throw new InputError('predict takes a list of pictures, each from openPicture or pictureOf.');
  const choice = { ...reader.defaults, ...withoutUndefined(options) };
  const [names, fixed] = [CLASSES.read(model)?.names ?? [], fixedBatchOf(model, reader.input)];
  const batches = await planBatches(reader, pictures, fixed ?? options.batchSize);
  const picturesOf = (batch: number): Picture[] =>
    padded(batches[batch], fixed).map((index) => pictures[index]);
  const load = readingAhead((batch) => reader.feeds(picturesOf(batch)), batches.length);
  const results = new Array<Prediction[]>(pictures.length);
  for (const [batch, indices] of batches.entries()) {
    const outputs = await run(await load(batch), reader.outputs);
    const found = await reader.read(outputs, picturesOf(batch), choice);
    indices.forEach(
      (index, i) =>
        (results[index] = found[i].map(({ label, ...rest }) => ({
          label,
          name: names[label] ?? String(label),
          ...rest,
        }))),
    );
  }
  return results;
}
