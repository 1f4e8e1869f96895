import { elementCount, toNumbers, type TensorData } from '../../graph/tensor/tensor.js';

/** How a classifier did on one class. */
export interface ClassFigures {
  name: string;
  samples: number;
  /** Of the samples that it called so, the share that were; 0 if it called none so. */
  precision: number;
  /** Of the samples of this class, the share that it called so. */
  recall: number;
}

const TOP = 5;
/** Labels that counted, those among the best five, and their cross entropy. Then, by class: labels, calls, right calls. */
const TOTALS = 3;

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

export function emptyCounts(classes: number): number[] {
  return new Array<number>(TOTALS + 3 * classes).fill(0);
}

/** Counts that add up over batches. Of tied scores the first class wins, and a score that is not a number loses. */
export function countClasses(
  rows: readonly number[][],
  labels: readonly number[],
  ignored: readonly number[],
): number[] {
  const counts = emptyCounts(rows[0].length);
  rows.forEach((logits, i) => {
    const label = labels[i];
    if (ignored.includes(label)) return;
    const better = logits.filter(
      (logit, other) => other !== label && !(other < label ? logit < logits[label] : logit <= logits[label]),
    ).length;
    const called = logits.reduce((best, logit, other) => (logit > logits[best] ? other : best), 0);
    [1, Number(better < TOP), -logSoftmax(logits)[label]].forEach((value, total) => (counts[total] += value));
    counts[TOTALS + 3 * label]++;
    counts[TOTALS + 3 * called + 1]++;
    if (better === 0) counts[TOTALS + 3 * label + 2]++;
  });
  return counts;
}

export function classFigures(
  counts: readonly number[],
  names: readonly string[] = [],
): { accuracy: number; top5: number; crossEntropy: number; classes: ClassFigures[] } {
  const share = (part: number, whole: number): number => (whole > 0 ? part / whole : 0);
  const byClass = Array.from({ length: (counts.length - TOTALS) / 3 }, (_, label) =>
    counts.slice(TOTALS + 3 * label, TOTALS + 3 * label + 3),
  );
  return {
    accuracy: share(
      byClass.reduce((sum, [, , right]) => sum + right, 0),
      counts[0],
    ),
    top5: share(counts[1], counts[0]),
    crossEntropy: share(counts[2], counts[0]),
    classes: byClass.map(([samples, called, right], label) => ({
      name: names[label] ?? String(label),
      samples,
      precision: share(right, called),
      recall: share(right, samples),
    })),
  };
}
