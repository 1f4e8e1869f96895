// COCO's figures for boxes and masks, computed so that they equal pycocotools', ties included.
import { range } from '../../graph/shapes/dims.js';
import type { Annotation } from '../dataset.js';
import type { Detection } from '../detection/boxes.js';
import { groupBy } from '../group-by.js';
import type { Size } from '../pictures/picture.js';
import { compareBoxes, type Compare, type Instance } from './overlaps.js';

/** COCO's twelve figures. One is -1 where there is no object to find. */
export type CocoFigures = Record<
  | 'mAP'
  | 'AP50'
  | 'AP75'
  | 'APsmall'
  | 'APmedium'
  | 'APlarge'
  | 'AR1'
  | 'AR10'
  | 'AR100'
  | 'ARsmall'
  | 'ARmedium'
  | 'ARlarge',
  number
>;

/** The same for masks. `maskAP` stands for `mAP`. */
export type MaskFigures = {
  [Name in keyof CocoFigures as `mask${Name extends 'mAP' ? 'AP' : Name}`]: number;
};

export function asMaskFigures({ byClass: _, ...figures }: ReturnType<typeof scoreDetections>): MaskFigures {
  const renamed = Object.entries(figures).map(([name, value]) => [`mask${name.replace(/^m/, '')}`, value]);
  return Object.fromEntries(renamed) as MaskFigures;
}

/** One picture: what is in it, and what was found. */
export interface JudgedPicture {
  objects: readonly Annotation[];
  detections: readonly Instance[];
  /** Needed for masks. */
  size?: Size;
}

const THRESHOLDS = range(0, 10).map((i) => (i === 9 ? 0.95 : i * ((0.95 - 0.5) / 9) + 0.5));
const RECALLS = range(0, 101).map((i) => i * 0.01);
/** All, small, medium and large. */
const AREAS = [
  [0, 1e10],
  [0, 32 ** 2],
  [32 ** 2, 96 ** 2],
  [96 ** 2, 1e10],
];
const MOST_DETECTIONS = 100;

/** What became of a detection. */
const [WRONG, RIGHT, IGNORED] = [0, 1, 2];
const VERDICTS = AREAS.length * THRESHOLDS.length;

function isWithin(area: number, [least, most]: readonly number[]): boolean {
  return area >= least && area <= most;
}

function isSought({ crowd, difficult }: Annotation): boolean {
  return !crowd && !difficult;
}

/** For detections of one class, best first: the object that each takes, or -1. One that counts wins over one that does not. */
function match(
  overlaps: readonly number[][],
  objects: readonly Annotation[],
  counts: readonly boolean[],
  threshold: number,
): number[] {
  const taken = objects.map(() => false);
  return overlaps.map((row) => {
    let best = -1;
    for (let i = 0; i < row.length; i++) {
      if (row[i] < threshold || (taken[i] && !objects[i].crowd)) continue;
      if (best < 0 || (counts[i] === counts[best] ? row[i] >= row[best] : counts[i])) best = i;
    }
    if (best >= 0) taken[best] = true;
    return best;
  });
}

function byLabel<T extends { label: number }>(items: readonly T[]): Map<number, T[]> {
  return groupBy(items, ({ label }) => label);
}

/** Which detections are right at an IoU of 0.5, and which objects were missed. What concerns a crowd or a difficult object is in neither list. */
export function judgeDetections({ objects, detections }: JudgedPicture): {
  right: Detection[];
  wrong: Detection[];
  missed: Annotation[];
} {
  const [right, wrong, missed] = [[] as Detection[], [] as Detection[], new Set(objects.filter(isSought))];
  for (const [label, found] of byLabel(detections.toSorted((a, b) => b.score - a.score))) {
    const own = objects.filter((object) => object.label === label);
    match(compareBoxes(found, own).overlaps, own, own.map(isSought), THRESHOLDS[0]).forEach((object, i) => {
      if (object < 0) wrong.push(found[i]);
      else if (missed.delete(own[object])) right.push(found[i]);
    });
  }
  return { right, wrong, missed: [...missed] };
}

/** Every detection of one class, picture by picture, with its verdict for each range of areas and each threshold. */
class Tally {
  private readonly objects = AREAS.map(() => 0);
  private readonly scores: number[] = [];
  private readonly ranks: number[] = [];
  private verdicts = new Uint8Array(VERDICTS * MOST_DETECTIONS);
  private order?: number[];

  add({ objects, detections: all, size }: JudgedPicture, compare: Compare): void {
    const found = all.toSorted((a, b) => b.score - a.score).slice(0, MOST_DETECTIONS);
    const first = this.scores.length;
    this.reserve(first + found.length);
    found.forEach(({ score }, rank) => (this.scores.push(score), this.ranks.push(rank)));
    const { overlaps, detectionAreas, objectAreas } = compare(found, objects, size);
    const canMatch = overlaps.some((row) => row.some((overlap) => overlap >= THRESHOLDS[0]));
    AREAS.forEach((areas, a) => {
      const counts = objects.map((object, i) => isSought(object) && isWithin(objectAreas[i], areas));
      this.objects[a] += counts.filter(Boolean).length;
      const at = (i: number): number => (first + i) * VERDICTS + a * THRESHOLDS.length;
      detectionAreas.forEach((area, i) =>
        this.verdicts.fill(isWithin(area, areas) ? WRONG : IGNORED, at(i), at(i) + THRESHOLDS.length),
      );
      if (!canMatch) return;
      THRESHOLDS.forEach((threshold, t) =>
        match(overlaps, objects, counts, threshold).forEach((object, i) => {
          if (object >= 0) this.verdicts[at(i) + t] = counts[object] ? RIGHT : IGNORED;
        }),
      );
    });
  }

  /** Average precision and recall, with the best `most` of each picture. Undefined with no object to find. */
  curve(area: number, threshold: number, most: number): { AP: number; AR: number } | undefined {
    const objects = this.objects[area];
    if (objects === 0) return undefined;
    this.order ??= range(0, this.scores.length).sort((a, b) => this.scores[b] - this.scores[a]);
    // The precision at each right detection, then the best from there on.
    const precisions: number[] = [];
    let seen = 0;
    for (const i of this.order) {
      const verdict = this.verdicts[i * VERDICTS + area * THRESHOLDS.length + threshold];
      if (verdict === IGNORED || this.ranks[i] >= most) continue;
      seen++;
      if (verdict === RIGHT) precisions.push((precisions.length + 1) / seen);
    }
    for (let i = precisions.length - 2; i >= 0; i--)
      precisions[i] = Math.max(precisions[i], precisions[i + 1]);
    let [total, next] = [0, 0];
    for (const recall of RECALLS) {
      while ((next + 1) / objects < recall) next++;
      total += precisions[next] ?? 0;
    }
    return { AP: total / RECALLS.length, AR: precisions.length / objects };
  }

  private reserve(count: number): void {
    if (count * VERDICTS <= this.verdicts.length) return;
    const grown = new Uint8Array(2 * count * VERDICTS);
    grown.set(this.verdicts);
    this.verdicts = grown;
  }
}

/** COCO's twelve figures, and the AP of each of `classes` labels. Of equal scores, the earlier picture's comes first. */
export function scoreDetections(
  pictures: Iterable<JudgedPicture>,
  classes: number,
  compare: Compare = compareBoxes,
): CocoFigures & { byClass: number[] } {
  const tallies = range(0, classes).map(() => new Tally());
  for (const picture of pictures) {
    const [objects, detections] = [byLabel(picture.objects), byLabel(picture.detections)];
    for (const label of new Set([...objects.keys(), ...detections.keys()]))
      tallies[label]?.add(
        { ...picture, objects: objects.get(label) ?? [], detections: detections.get(label) ?? [] },
        compare,
      );
  }
  type Curves = ReturnType<Tally['curve']>[][];
  const curves = (area: number, most = MOST_DETECTIONS): Curves =>
    tallies.map((tally) => THRESHOLDS.map((_, t) => tally.curve(area, t, most)));
  const mean = (found: Curves, figure: 'AP' | 'AR'): number => {
    const values = found.flat().flatMap((curve) => curve?.[figure] ?? []);
    return values.length > 0 ? values.reduce((sum, value) => sum + value) / values.length : -1;
  };
  const [all, small, medium, large] = AREAS.map((_, area) => curves(area));
  return {
    mAP: mean(all, 'AP'),
    AP50: mean(
      all.map((own) => [own[0]]),
      'AP',
    ),
    AP75: mean(
      all.map((own) => [own[5]]),
      'AP',
    ),
    APsmall: mean(small, 'AP'),
    APmedium: mean(medium, 'AP'),
    APlarge: mean(large, 'AP'),
    AR1: mean(curves(0, 1), 'AR'),
    AR10: mean(curves(0, 10), 'AR'),
    AR100: mean(all, 'AR'),
    ARsmall: mean(small, 'AR'),
    ARmedium: mean(medium, 'AR'),
    ARlarge: mean(large, 'AR'),
    byClass: all.map((own) => mean([own], 'AP')),
  };
}
