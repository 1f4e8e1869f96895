// How well a model does on a whole dataset. Ranks share the samples, and all get the metrics.
import { readingAhead, type Loader } from '../../../data/batches.js';
import type { Dataset, RunLengths } from '../../../data/dataset.js';
import type { ClassFigures } from '../../../data/metrics/classes.js';
import type { CocoFigures, MaskFigures } from '../../../data/metrics/coco.js';
import { InputError, quote } from '../../../graph/errors.js';
import { CLASSES } from '../../../graph/metadata/pictures.js';
import type { Model, Value } from '../../../graph/model.js';
import { range } from '../../../graph/shapes/dims.js';
import { toNumbers, type TensorData } from '../../../graph/tensor/tensor.js';
import { onAllRanks, type Peers } from '../../ranks.js';
import { fedInputs, fixedBatchOf, inBatches, padded, type Network } from './network.js';

/** One detection in COCO's results format. */
export interface CocoResult {
  image_id: number | string;
  category_id: number;
  /** x, y, width and height. */
  bbox: number[];
  /** With its counts as COCO's compressed text. */
  segmentation?: RunLengths;
  score: number;
}

/** The metrics over a dataset. Each task has its own. An AP or an IoU is -1 for a class that does not occur. */
export interface Figures extends Partial<CocoFigures>, Partial<MaskFigures> {
  samples: number;
  /** The mean over the samples. */
  loss?: number;
  accuracy?: number;
  top5?: number;
  /** The mean IoU of the classes that occur in the masks or the predictions. */
  mIoU?: number;
  /** The share of the pixels, ignored ones aside, that got their class. */
  pixelAccuracy?: number;
  classes?: (ClassFigures | { name: string; AP: number; maskAP?: number })[];
  detections?: CocoResult[];
}

/** A number among the `Figures`. */
export type Metric = Exclude<keyof Figures, 'samples' | 'classes' | 'detections'>;

export interface Scoring extends Network {
  losses: readonly { name: string; weight: number }[];
  peers: Peers;
}

/** Scores with the weights of that moment. */
export type Scorer = () => Promise<Figures>;

type Tensors = Record<string, TensorData>;

/** Metrics that come from numbers which add up over batches and ranks. */
export interface Tally {
  outputs: readonly string[];
  start(): Float64Array;
  /** `results` and `feeds` hold the samples `indices`, which are consecutive. */
  add(totals: Float64Array, results: Tensors, feeds: Tensors, indices: readonly number[]): unknown;
  figures(totals: Float64Array): Partial<Figures>;
}

const USUAL_BATCH = 64;
const LOSS_ONLY: Tally = { outputs: [], start: () => new Float64Array(), add() {}, figures: () => ({}) };

export function classNames(model: Model, data: Dataset): readonly string[] {
  return CLASSES.read(model)?.names ?? ('classes' in data ? data.classes : []);
}

/** The inputs that the losses and these tensors need. */
export function inputsToScore(
  { model, losses }: Scoring,
  data: Dataset,
  tensors: readonly string[] = [],
): Value[] {
  if (losses.length === 0)
    throw new InputError(
      `The model has no loss, or ${quote(data.name)} no labels for it. Name a loss with --loss, or the model's task with --task.`,
    );
  return fedInputs(model.graph, [...losses.map(({ name }) => name), ...tensors]);
}

/** Without the samples that only filled the batch. */
function firstSamples(tensors: Tensors, count: number, size: number): Tensors {
  const cut = (tensor: TensorData): TensorData =>
    tensor.dims[0] % size === 0
      ? ({
          type: tensor.type,
          dims: tensor.dims.with(0, (tensor.dims[0] / size) * count),
          data: tensor.data.subarray(0, (tensor.data.length / size) * count),
        } as TensorData)
      : tensor;
  return Object.fromEntries(Object.entries(tensors).map(([name, tensor]) => [name, cut(tensor)]));
}

/** Runs every sample, for the mean loss and what `tally` counts. */
export function tallying(
  scoring: Scoring,
  loader: Loader,
  batchSize: number = USUAL_BATCH,
  tally: Tally = LOSS_ONLY,
): Scorer {
  const { model, losses, peers } = scoring;
  const outputs = [...new Set([...losses.map(({ name }) => name), ...tally.outputs])];
  const fixed = fedInputs(model.graph, outputs)
    .map(({ name }) => fixedBatchOf(model, name))
    .find(Boolean);
  const batches = inBatches(range(0, loader.length), fixed ?? batchSize).filter(
    (_, batch) => batch % peers.size === peers.rank,
  );
  const load = (indices: readonly number[]): Promise<Tensors> =>
    loader.load({ indices: padded(indices, fixed), whole: indices });
  const lossOf = (results: Tensors): number =>
    losses.reduce(
      (sum, { name, weight }) => toNumbers(results[name]).reduce((total, term) => total + weight * term, sum),
      0,
    );

  /** Gives the summed loss. */
  async function add(totals: Float64Array, indices: readonly number[], feeds: Tensors): Promise<number> {
    const results = await scoring.run(feeds, outputs);
    const [count, size] = [indices.length, fixed ?? indices.length];
    await tally.add(totals, firstSamples(results, count, size), firstSamples(feeds, count, size), indices);
    const padding = size > count ? lossOf(await scoring.run(await load([indices[0]]), outputs)) : 0;
    return lossOf(results) * size - padding * (size - count);
  }

  return async () => {
    const totals = tally.start();
    const own = await onAllRanks(peers, async () => {
      const next = readingAhead((batch) => load(batches[batch]), batches.length);
      let sum = 0;
      for (const [batch, indices] of batches.entries()) sum += await add(totals, indices, await next(batch));
      return sum;
    });
    const [loss] = await peers.allReduce([own]);
    if (peers.size > 1 && totals.length > 0) totals.set(await peers.allReduce(Array.from(totals)));
    return { samples: loader.length, loss: loss / loader.length, ...tally.figures(totals) };
  };
}
