// COCO's metrics for a detector.
import type { DetectionDataset } from '../../../data/dataset.js';
import type { Detection } from '../../../data/detection/boxes.js';
import { scoreDetections } from '../../../data/metrics/coco.js';
import { range } from '../../../graph/shapes/dims.js';
import { onAllRanks } from '../../ranks.js';
import { predict, type Reader } from '../parts/prediction.js';
import type { Scorer, Scoring } from '../parts/scoring.js';

/** Far below what one would show: doubtful boxes can only add to an AP. */
const LEAST_SCORE = 0.001;
const DETECTION_FIELDS = 6;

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

/** `places` has the model's label for each class of the data. */
export function boxScorer(
  scoring: Scoring,
  reader: Reader,
  data: DetectionDataset,
  places: readonly number[],
  batchSize?: number,
): Scorer {
  const { peers } = scoring;
  return async () => {
    const samples = range(0, data.samples.length).map((index) => data.samples.at(index)!);
    const own = range(0, samples.length).filter((index) => index % peers.size === peers.rank);
    const predicted = await onAllRanks(peers, () =>
      predict(
        scoring,
        reader,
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
