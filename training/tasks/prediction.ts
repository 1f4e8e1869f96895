// From pictures to classes or boxes.
import { readingAhead } from '../../data/batches.js';
import type { Box } from '../../data/dataset.js';
import { suppressOverlaps, type Detection } from '../../data/detection/boxes.js';
import { detectorFeeds, paddedSize, scaledSize } from '../../data/detection/loader.js';
import { logSoftmax, rowsOf } from '../../data/metrics/classes.js';
import { batchOf, classifierView } from '../../data/pictures/batch.js';
import type { Picture, Size } from '../../data/pictures/picture.js';
import { pictureInputOf } from '../../data/pictures/preprocessing.js';
import { InputError } from '../../graph/errors.js';
import { CLASSES } from '../../graph/metadata/pictures.js';
import { SSD_OUTPUTS } from '../../graph/metadata/ssd.js';
import type { Model } from '../../graph/model.js';
import {
  BOOLEAN,
  checkOptions,
  NON_NEGATIVE,
  POSITIVE_COUNT,
  withoutUndefined,
} from '../../graph/option-checks.js';
import { toNumbers, type TensorData } from '../../graph/tensor/tensor.js';
import { classifiersOf, type Classifier } from './classifier.js';
import { CANDIDATES, denseDecoderOf, detectorOf, type Detector } from './detector.js';
import { fixedBatchOf, inBatches, padded, type Network } from './network.js';

/** A class of a picture, or an object in it. */
export interface Prediction {
  /** The class's place among the model's. */
  label: number;
  name: string;
  /** From 0 to 1. */
  score: number;
  /** A detector's: `x1, y1, x2, y2` in the picture's own pixels. */
  box?: Box;
}

export interface PredictOptions {
  /** The least score; 0.3 for a detector, and else 0. */
  threshold?: number;
  /** The most results for a picture; 100 for a detector, and else 5. */
  top?: number;
  /** A box goes if it overlaps a better one of its class by more than this IoU; 0.5. */
  nms?: number;
  /** A better box of another class counts too, for objects that cannot overlap. */
  acrossClasses?: boolean;
  /** Pictures in one run; by default, by their size. */
  batchSize?: number;
}

type Found = Omit<Prediction, 'name'>;
type Choice = Required<Pick<PredictOptions, 'threshold' | 'top' | 'nms'>> & PredictOptions;

/** How one kind of model is fed and read. */
interface Reader {
  input: string;
  output: string;
  defaults: Choice;
  /** Pictures of one size share a batch. */
  sizeOf(picture: Picture): Promise<Size>;
  feeds(pictures: readonly Picture[]): Promise<Record<string, TensorData>>;
  read(output: TensorData, pictures: readonly Picture[], choice: Choice): Promise<Found[][]>;
}

const FOR_BOXES = { threshold: 0.3, top: 100, nms: 0.5 };
const PIXELS_IN_A_BATCH = 2 ** 21;

/** As many pictures as keep a batch small, from 1 to `most`. */
export function batchSizeFor({ width, height }: Size, most: number): number {
  return Math.min(Math.max(Math.round(PIXELS_IN_A_BATCH / (width * height)), 1), most);
}

function bestClasses(logits: readonly number[], { top, threshold }: Choice): Found[] {
  const all = logSoftmax(logits).map((value, label) => ({ label, score: Math.exp(value) }));
  return all
    .filter(({ score }) => !(score < threshold))
    .sort((a, b) => b.score - a.score)
    .slice(0, top);
}

/** Rows of seven numbers whose first is the picture. */
function rowsByPicture(output: TensorData, count: number): number[][][] {
  const [values, rows] = [toNumbers(output), Array.from({ length: count }, (): number[][] => [])];
  for (let at = 0; at < values.length; at += 7) rows[values[at]]?.push(values.slice(at + 1, at + 7));
  return rows;
}

/** The whole picture, stretched or cut to the input's size. */
function wholePictures(model: Model): Pick<Reader, 'input' | 'sizeOf' | 'feeds'> {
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

function classifierReader(model: Model, { logits, axis }: Classifier): Reader {
  return {
    ...wholePictures(model),
    output: logits,
    defaults: { threshold: 0, top: 5, nms: 1 },
    read: async (output, _, choice) => rowsOf(output, axis).map((row) => bestClasses(row, choice)),
  };
}

/** Its own layer has done the NMS. */
function ssdReader(model: Model, output: string): Reader {
  return {
    ...wholePictures(model),
    output,
    defaults: FOR_BOXES,
    async read(rows, pictures, { threshold, top }) {
      const sizes = await Promise.all(pictures.map((picture) => picture.size()));
      return rowsByPicture(rows, pictures.length).map((own, i) => {
        const inPixels = (share: number, corner: number): number =>
          Math.min(Math.max(share, 0), 1) * sizes[i][corner % 2 ? 'height' : 'width'];
        const found = own.map(([label, score, ...box]): Detection => ({
          label,
          score,
          box: box.map(inPixels) as never,
        }));
        return found
          .filter(({ label, score }) => label >= 0 && score >= threshold)
          .sort((a, b) => b.score - a.score)
          .slice(0, top);
      });
    },
  };
}

function detectorReader(detector: Detector): Reader {
  return {
    input: detector.pictures.input,
    output: CANDIDATES,
    defaults: FOR_BOXES,
    sizeOf: async (picture) => paddedSize(detector, [scaledSize(detector, await picture.size())]),
    async feeds(pictures) {
      const scenes = pictures.map(async (picture) => {
        const original = await picture.size();
        return { original, pixels: await picture.read(scaledSize(detector, original)) };
      });
      return detectorFeeds(detector, await Promise.all(scenes));
    },
    read: async (rows, pictures, { threshold, top, nms, acrossClasses }) =>
      rowsByPicture(rows, pictures.length).map((own) => {
        const found = own.map(([x1, y1, x2, y2, score, label]): Detection => ({
          label: label - 1,
          score,
          box: [x1, y1, x2, y2],
        }));
        // An anchor in the padding is clipped to nothing.
        return suppressOverlaps(
          found.filter(({ score, box }) => score >= threshold && box[2] > box[0] && box[3] > box[1]),
          nms,
          top,
          acrossClasses,
        );
      }),
  };
}

/** Undefined for a model that gives neither classes nor boxes for a picture. */
export function kindOf(model: Model): 'detector' | 'ssd' | 'classifier' | undefined {
  if (denseDecoderOf(model)) return 'detector';
  const ssd = SSD_OUTPUTS.read(model);
  if (model.graph.outputs.some(({ name }) => name === ssd?.output)) return 'ssd';
  return classifiersOf(model).at(-1)?.onePerSample ? 'classifier' : undefined;
}

function readerOf(model: Model): Reader {
  const kind = kindOf(model);
  if (kind === 'detector') return detectorReader(detectorOf(model));
  if (kind === 'ssd') return ssdReader(model, SSD_OUTPUTS.read(model)!.output);
  if (kind === 'classifier') return classifierReader(model, classifiersOf(model).at(-1)!);
  throw new InputError(
    "Only a classifier, a Caffe SSD, or SeetaDet's RetinaNet or FCOS with its decoder predicts from a picture.",
  );
}

/** Finding a reader infers the whole graph's shapes, and a network's graph does not change. */
const readers = new WeakMap<Model, Reader>();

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
  if (!readers.has(model)) readers.set(model, readerOf(model));
  const reader = readers.get(model)!;
  const choice = { ...reader.defaults, ...withoutUndefined(options) };
  const [names, fixed] = [CLASSES.read(model)?.names ?? [], fixedBatchOf(model, reader.input)];
  const batches = await planBatches(reader, pictures, fixed ?? options.batchSize);
  const picturesOf = (batch: number): Picture[] =>
    padded(batches[batch], fixed).map((index) => pictures[index]);
  const load = readingAhead((batch) => reader.feeds(picturesOf(batch)), batches.length);
  const results = new Array<Prediction[]>(pictures.length);
  for (const [batch, indices] of batches.entries()) {
    const outputs = await run(await load(batch), [reader.output]);
    const found = await reader.read(outputs[reader.output], picturesOf(batch), choice);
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
