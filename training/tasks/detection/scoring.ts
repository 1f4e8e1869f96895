// COCO's metrics for a detector.
import { hasOutlines, type DetectionDataset } from '../../../data/dataset.js';
import { encodeCounts } from '../../../data/masks/run-lengths.js';
import { asMaskFigures, scoreDetections } from '../../../data/metrics/coco.js';
import { compareMasks, type Instance } from '../../../data/metrics/overlaps.js';
import type { Picture } from '../../../data/pictures/picture.js';
import { DETECTION_OUTPUTS } from '../../../graph/metadata/detections.js';
import { range } from '../../../graph/shapes/dims.js';
import { onAllRanks } from '../../ranks.js';
import { inBatches } from '../parts/network.js';
import { predict, type PredictOptions, type Reader } from '../parts/prediction.js';
import type { Scorer, Scoring } from '../parts/scoring.js';

/** Far below what one would show: doubtful boxes can only add to an AP. */
const LEAST_SCORE = 0.001;
const DETECTION_FIELDS = 6;
/** Masks are compressed after this many pictures: all of COCO's would not fit the memory as numbers. */
const PICTURES_AT_ONCE = 256;

/** What each rank found, on every rank. A sum with zeros stands in for a gather. */
async function gather(
  { peers }: Scoring,
  own: ReadonlyMap<number, Instance[]>,
  samples: number,
): Promise<Instance[][]> {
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

/** A label is a place among the data's classes. */
async function detect(
  scoring: Scoring,
  reader: Reader,
  pictures: readonly Picture[],
  places: readonly number[],
  { threshold = LEAST_SCORE, batchSize }: PredictOptions,
): Promise<Instance[][]> {
  const found: Instance[][] = [];
  for (const some of inBatches(pictures, Math.max(PICTURES_AT_ONCE, batchSize ?? 0))) {
    for (const all of await predict(scoring, reader, some, { threshold, batchSize })) {
      const known = all.filter(({ label }) => places.includes(label));
      found.push(
        known.map(({ label, score, box, mask }) => ({
          label: places.indexOf(label),
          score,
          box: box!,
          mask: mask && { size: mask.size, counts: encodeCounts(mask.counts) },
        })),
      );
    }
  }
  return found;
}

/** `places` has the model's label for each class of the data. */
export function boxScorer(
  scoring: Scoring,
  reader: Reader,
  data: DetectionDataset,
  places: readonly number[],
  options: Pick<PredictOptions, 'threshold' | 'batchSize'>,
): Scorer {
  const { peers } = scoring;
  return async () => {
    const samples = range(0, data.samples.length).map((index) => data.samples.at(index)!);
    const own = range(0, samples.length).filter((index) => index % peers.size === peers.rank);
    const predicted = await onAllRanks(peers, () =>
      detect(
        scoring,
        reader,
        own.map((index) => samples[index].picture),
        places,
        options,
      ),
    );
    const found = await gather(
      scoring,
      new Map(own.map((index, i) => [index, predicted[i]])),
      samples.length,
    );
    // Ranks share only their boxes.
    const judgesMasks =
      reader.outputs.includes(DETECTION_OUTPUTS.masks) && peers.size === 1 && hasOutlines(data);
    const pictures = [];
    for (const [index, { id = index, objects, picture }] of samples.entries())
      pictures.push({
        id,
        objects,
        detections: found[index],
        size: judgesMasks ? await picture.size() : undefined,
      });
    // COCO breaks ties in the order of the ids.
    pictures.sort((a, b) => (a.id < b.id ? -1 : Number(a.id > b.id)));
    const { byClass, ...figures } = scoreDetections(pictures, data.classes.length);
    const masks = judgesMasks ? scoreDetections(pictures, data.classes.length, compareMasks) : undefined;
    const detections = pictures.flatMap(({ id, detections }) =>
      detections.map(({ label, score, box: [x1, y1, x2, y2], mask }) => ({
        image_id: id,
        category_id: data.ids?.[label] ?? label + 1,
        bbox: [x1, y1, x2 - x1, y2 - y1],
        ...(mask && { segmentation: mask }),
        score,
      })),
    );
    return {
      samples: samples.length,
      ...figures,
      ...(masks && asMaskFigures(masks)),
      classes: byClass.map((AP, label) => ({
        name: data.classes[label],
        AP,
        ...(masks && { maskAP: masks.byClass[label] }),
      })),
      detections,
    };
  };
}
