// How well a model does on a whole dataset. Ranks share the samples, and all get the figures.
import { readingAhead } from '../../data/batches.js';
import type { Dataset, DetectionDataset } from '../../data/dataset.js';
import type { Detection } from '../../data/detection/boxes.js';
import {
  classFigures,
  countClasses,
  emptyCounts,
  rowsOf,
  type ClassFigures,
} from '../../data/metrics/classes.js';
import { scoreDetections, type CocoFigures } from '../../data/metrics/coco.js';
import { upstreamInputs } from '../../graph/edit.js';
import { InputError, quote } from '../../graph/errors.js';
import { CLASSES } from '../../graph/metadata/pictures.js';
import { RANDOM_STATE } from '../../graph/metadata/training-info.js';
import { range } from '../../graph/shapes/dims.js';
import { toNumbers, type TensorData } from '../../graph/tensor/tensor.js';
import { onAllRanks, type Peers } from '../ranks.js';
import { classifiersOf } from './classifier.js';
import { detectorOf } from './detector.js';
import { loaderFor, needsOf, placesOf } from './loaders.js';
import { fixedBatchOf, inBatches, padded, type Network } from './network.js';
import { predict } from './prediction.js';

/** One detection in COCO's results format. */
export interface CocoResult {
  image_id: number | string;
  category_id: number;
  /** x, y, width and height. */
  bbox: number[];
  score: number;
}

/** A classifier has `loss`, `accuracy` and `top5`, a detector COCO's twelve figures, and any other model `loss`. */
export interface Figures extends Partial<CocoFigures> {
  samples: number;
  /** The mean over the samples. */
  loss?: number;
  accuracy?: number;
  top5?: number;
  classes?: (ClassFigures | { name: string; AP: number })[];
  detections?: CocoResult[];
}

export interface Scoring extends Network {
  losses: readonly { name: string; weight: number }[];
  peers: Peers;
}

/** Far below what one would show: doubtful boxes can only add to an AP. */
const LEAST_SCORE = 0.001;
const DETECTION_FIELDS = 6;
const USUAL_BATCH = 64;

/** What each rank found, on every rank. A sum with zeros stands in for a gather. */
async function gather(
  { peers }: Scoring,
  own: ReadonlyMap<number, Detection[]>,
  samples: number,
): Promise<Detection[][]> {
  const all = range(0, samples);
  if (peers.size === 1) return all.map((index) => own.get(index)!);
  const counts = await peers.allReduce(all.map((index) => own.get(index)?.length ?? 0));
  const numbers = await peers.allReduce(
    all.flatMap(
      (index) =>
        own.get(index)?.flatMap(({ label, score, box }) => [label, score, ...box]) ??
        new Array<number>(DETECTION_FIELDS * counts[index]).fill(0),
    ),
  );
  let next = 0;
  return counts.map((count) =>
    range(0, count).map(() => {
      const [label, score, x1, y1, x2, y2] = numbers.slice(next, (next += DETECTION_FIELDS));
      return { label, score, box: [x1, y1, x2, y2] };
    }),
  );
}

function boxScorer(scoring: Scoring, data: DetectionDataset, batchSize?: number): () => Promise<Figures> {
  const { model, peers } = scoring;
  const places = placesOf(model, data, detectorOf(model).classes);
  return async () => {
    const samples = range(0, data.samples.length).map((index) => data.samples.at(index)!);
    const own = range(0, samples.length).filter((index) => index % peers.size === peers.rank);
    const predicted = await onAllRanks(peers, () =>
      predict(
        scoring,
        own.map((index) => samples[index].picture),
        { threshold: LEAST_SCORE, batchSize },
      ),
    );
    // From here on, a label is a place among the data's classes.
    const relabelled = predicted.map((all) =>
      all
        .map(({ label, score, box }) => ({ label: places.indexOf(label), score, box: box! }))
        .filter(({ label }) => label >= 0),
    );
    const found = await gather(
      scoring,
      new Map(own.map((index, i) => [index, relabelled[i]])),
      samples.length,
    );
    const pictures = samples.map(({ id, objects }, index) => ({
      id: id ?? index,
      objects,
      detections: found[index],
    }));
    // COCO breaks ties in the order of the ids.
    pictures.sort((a, b) => (a.id < b.id ? -1 : Number(a.id > b.id)));
    const { byClass, ...figures } = scoreDetections(pictures, data.classes.length);
    const detections = pictures.flatMap(({ id, detections }) =>
      detections.map(({ label, score, box: [x1, y1, x2, y2] }) => ({
        image_id: id,
        category_id: data.ids?.[label] ?? label + 1,
        bbox: [x1, y1, x2 - x1, y2 - y1],
        score,
      })),
    );
    return {
      samples: samples.length,
      ...figures,
      classes: byClass.map((AP, label) => ({ name: data.classes[label], AP })),
      detections,
    };
  };
}

async function sampleScorer(
  scoring: Scoring,
  data: Dataset,
  batchSize: number = USUAL_BATCH,
): Promise<() => Promise<Figures>> {
  const { model, losses, peers } = scoring;
  const classifiers = classifiersOf(model).map((found) => ({ ...found, input: found.input ?? 'labels' }));
  const main = classifiers.findLast(({ classes }) => classes !== undefined);
  const outputs = [...losses.map(({ name }) => name), ...(main ? [main.logits] : [])];
  if (outputs.length === 0)
    throw new InputError(
      `The model has no loss and no scores for classes, so ${quote(data.name)} cannot judge it.`,
    );
  const inputs = upstreamInputs(model.graph, outputs).filter(({ name }) => name !== RANDOM_STATE);
  if (main && !inputs.some(({ name }) => name === main.input))
    inputs.push({ name: main.input, type: 'int32' });
  const loader = await loaderFor(model, needsOf(model, inputs, classifiers), data);
  const fixed = inputs.map(({ name }) => fixedBatchOf(model, name)).find(Boolean);
  const batches = inBatches(range(0, loader.length), fixed ?? batchSize).filter(
    (_, batch) => batch % peers.size === peers.rank,
  );
  const load = (indices: readonly number[]): ReturnType<typeof loader.load> =>
    loader.load({ indices: padded(indices, fixed), whole: indices });
  const lossOf = (results: Record<string, TensorData>): number =>
    losses.reduce(
      (sum, { name, weight }) => toNumbers(results[name]).reduce((total, term) => total + weight * term, sum),
      0,
    );

  async function totalsOf(indices: readonly number[], feeds: Record<string, TensorData>): Promise<number[]> {
    const results = await scoring.run(feeds, outputs);
    const size = fixed ?? indices.length;
    const padding =
      size > indices.length && losses.length > 0
        ? lossOf(await scoring.run(await load([indices[0]]), outputs))
        : 0;
    const loss = lossOf(results) * size - padding * (size - indices.length);
    if (!main) return [loss];
    const rows = rowsOf(results[main.logits], main.axis);
    return [
      loss,
      ...countClasses(
        rows.slice(0, (rows.length / size) * indices.length),
        toNumbers(feeds[main.input]),
        main.ignored,
      ),
    ];
  }

  return async () => {
    const own = await onAllRanks(peers, async () => {
      const next = readingAhead((batch) => load(batches[batch]), batches.length);
      const totals = [0, ...(main ? emptyCounts(main.classes!) : [])];
      for (const [batch, indices] of batches.entries())
        (await totalsOf(indices, await next(batch))).forEach((value, i) => (totals[i] += value));
      return totals;
    });
    const [total, ...counts] = await peers.allReduce(own);
    const [samples, loss] = [loader.length, total / loader.length];
    if (!main) return { samples, loss };
    const { crossEntropy, ...figures } = classFigures(
      counts,
      CLASSES.read(model)?.names ?? (data.kind === 'pictures' ? data.classes : []),
    );
    return { samples, loss: losses.length > 0 ? loss : crossEntropy, ...figures };
  };
}

/** Checks that the data suits the model, and gives a function that scores it with the weights of that moment. */
export async function scorerFor(
  scoring: Scoring,
  data: Dataset,
  batchSize?: number,
): Promise<() => Promise<Figures>> {
  return data.kind === 'boxes' ? boxScorer(scoring, data, batchSize) : sampleScorer(scoring, data, batchSize);
}
