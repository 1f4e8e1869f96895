import { elementCount, toNumbers, type TensorData } from '../../graph/tensor/tensor.js';

/** How a classifier did on one class. */
export interface ClassFigures {
  name: string;
  samples: number;
  /** Of the samples that it called so, the share that were; 0 if it called none so. */
  precision: number;
  /** Of the samples of this class, the share that it called so. */
  recall: number;
  /** In segmentation, where the samples are pixels: the intersection over the union. */
  IoU?: number;
}

const TOP = 5;
/** The counts start with the labels among the best five. Then, by class: labels, calls and right calls. */
const TOTALS = 1;

/** The scores of each sample, or of each place where the scores are maps. */
export function rowsOf(scores: TensorData, axis: number): number[][] {
  const values = toNumbers(scores);
  const [classes, inner] = [
    scores.dims.at(axis)!,
    axis === -1 ? 1 : elementCount(scores.dims.slice(axis + 1)),
  ];
  return Array.from({ length: values.length / classes }, (_, place) => {
    const first = Math.floor(place / inner) * classes * inner + (place % inner);
    return Array.from({ length: classes }, (_, label) => values[first + label * inner]);
  });
}

export function logSoftmax(logits: readonly number[]): number[] {
  const most = logits.reduce((a, b) => Math.max(a, b));
  const total = Math.log(logits.reduce((sum, logit) => sum + Math.exp(logit - most), 0));
  return logits.map((logit) => logit - most - total);
}

/** Counts that add up over batches. */
export function emptyCounts(classes: number): Float64Array {
  return new Float64Array(TOTALS + 3 * classes);
}

function count(counts: Float64Array, label: number, called: number, isRight: boolean): void {
  counts[TOTALS + 3 * label]++;
  counts[TOTALS + 3 * called + 1]++;
  if (isRight) counts[TOTALS + 3 * label + 2]++;
}

/** Counts each place of `scores`. Of tied scores the first class wins, and a score that is not a number loses. */
export function countScores(
  counts: Float64Array,
  scores: TensorData,
  axis: number,
  labels: ArrayLike<number>,
  ignored: readonly number[],
): void {
  const values = scores.type === 'float32' ? (scores.data as Float32Array) : toNumbers(scores);
  const [classes, inner] = [
    scores.dims.at(axis)!,
    axis === -1 ? 1 : elementCount(scores.dims.slice(axis + 1)),
  ];
  for (let place = 0; place < labels.length; place++) {
    const label = labels[place];
    if (ignored.includes(label)) continue;
    const first = Math.floor(place / inner) * classes * inner + (place % inner);
    const own = values[first + label * inner];
    let [better, called] = [0, 0];
    for (let other = 0; other < classes; other++) {
      const score = values[first + other * inner];
      if (other !== label && !(other < label ? score < own : score <= own)) better++;
      if (score > values[first + called * inner]) called = other;
    }
    if (better < TOP) counts[0]++;
    count(counts, label, called, better === 0);
  }
}

/** As `countScores`, where the best classes are known already. */
export function countLabels(
  counts: Float64Array,
  called: ArrayLike<number>,
  labels: ArrayLike<number>,
  ignored: readonly number[],
): void {
  for (let place = 0; place < labels.length; place++)
    if (!ignored.includes(labels[place]))
      count(counts, labels[place], called[place], called[place] === labels[place]);
}

export function share(part: number, whole: number): number {
  return whole > 0 ? part / whole : 0;
}

/** The mean of those that are not -1, or -1. */
export function meanOfKnown(values: readonly number[]): number {
  const known = values.filter((value) => value !== -1);
  return known.length > 0 ? known.reduce((sum, value) => sum + value) / known.length : -1;
}

function byClass(counts: Float64Array): number[][] {
  return Array.from({ length: (counts.length - TOTALS) / 3 }, (_, label) => [
    ...counts.subarray(TOTALS + 3 * label, TOTALS + 3 * label + 3),
  ]);
}

export function classFigures(
  counts: Float64Array,
  names: readonly string[] = [],
): { accuracy: number; top5: number; classes: ClassFigures[] } {
  const rows = byClass(counts);
  const [all, , allRight] = [0, 1, 2].map((column) => rows.reduce((sum, row) => sum + row[column], 0));
  return {
    accuracy: share(allRight, all),
    top5: share(counts[0], all),
    classes: rows.map(([samples, called, right], label) => ({
      name: names[label] ?? String(label),
      samples,
      precision: share(right, called),
      recall: share(right, samples),
    })),
  };
}

/** Over all pixels of a dataset together, as Pascal VOC and Cityscapes count. */
export function pixelFigures(
  counts: Float64Array,
  names: readonly string[] = [],
): { mIoU: number; pixelAccuracy: number; classes: ClassFigures[] } {
  const { accuracy, classes } = classFigures(counts, names);
  const overlaps = byClass(counts).map(([labels, called, right]) =>
    labels + called > 0 ? right / (labels + called - right) : -1,
  );
  return {
    mIoU: meanOfKnown(overlaps),
    pixelAccuracy: accuracy,
    classes: classes.map(({ name, ...rest }, label) => ({ name, IoU: overlaps[label], ...rest })),
  };
}
