// Counts a dataset's labels, and finds those that cannot be what was meant.
import { quote } from '../../graph/errors.js';
import { quoteAll } from '../../graph/option-checks.js';
import type { LabelledPictures } from '../dataset.js';
import { groupBy } from '../group-by.js';
import { PIXEL_COUNTS } from '../formats/masks.js';
import { counted, type Findings } from '../reading/findings.js';

/** What a class's count is of. */
export const COUNTED = {
  pictures: 'pictures',
  labels: 'pictures',
  masks: 'pixels',
  boxes: 'objects',
} as const;

export function countLabels(dataset: LabelledPictures): readonly number[] {
  if (dataset.kind === 'masks') return PIXEL_COUNTS.get(dataset.samples)!;
  const counts = dataset.classes.map(() => 0);
  for (let index = 0; index < dataset.samples.length; index++) {
    const sample = dataset.samples.at(index)!;
    const labels =
      'objects' in sample
        ? sample.objects.map(({ label }) => label)
        : 'labels' in sample
          ? sample.labels
          : [sample.label];
    for (const label of labels) counts[label]++;
  }
  return counts;
}

/** Why nothing can be learnt from these classes, if that is so. One class of objects is enough, beside the background. */
export function whyUnfit(
  { kind, name, classes }: LabelledPictures,
  counts: readonly number[],
): string | undefined {
  const used = classes.filter((_, label) => counts[label] > 0);
  if (kind === 'boxes' || used.length > (kind === 'labels' ? 0 : 1)) return undefined;
  if (used.length === 0) return `${quote(name)} has no labels.`;
  const advice =
    kind === 'masks'
      ? "A mask holds each pixel's class as a number."
      : 'Give a folder with a subfolder of pictures for each class.';
  return `${quote(name)} has only one class, ${quote(used[0])}, so there is nothing to tell apart. ${advice}`;
}

export function checkClasses(
  { name, kind, classes }: LabelledPictures,
  counts: readonly number[],
  findings: Findings,
): void {
  const unused = classes.filter((_, label) => !counts[label]);
  if (unused.length > 0 && unused.length < classes.length)
    findings.warnings.add(`${quote(name)} has no ${COUNTED[kind]} of ${quoteAll(unused)}.`);
}

export function checkSpellings(classes: readonly string[], findings: Findings): void {
  for (const alike of groupBy(classes, (name) => name.toLowerCase().replace(/[\s_-]/g, '')).values())
    if (alike.length > 1)
      findings.warnings.add(
        `${quoteAll(alike)} are taken for different classes. If they are one, spell it one way.`,
      );
}

function pictureNames({ samples }: LabelledPictures): string[] {
  return Array.from({ length: samples.length }, (_, index) => samples.at(index)!.picture.name);
}

/** Pictures with no labels, in a folder such as `val/images`, would otherwise pass for a class. */
export function checkCommonClasses(
  training: LabelledPictures,
  other: LabelledPictures,
  findings: Findings,
): void {
  const known = new Set(training.classes);
  if (other.kind === 'pictures' && !other.classes.some((name) => known.has(name)))
    findings.errors.add(
      `${quote(other.name)} has none of the classes of ${quote(training.name)}, but ${quoteAll(other.classes)}. Sort its pictures into those, or give --val-split.`,
    );
}

export function checkOverlap(training: LabelledPictures, other: LabelledPictures, findings: Findings): void {
  const seen = new Set(pictureNames(training));
  const shared = pictureNames(other).filter((name) => seen.has(name)).length;
  if (shared > 0)
    findings.warnings.add(
      `${quote(other.name)} shares ${counted(shared, 'picture')} with ${quote(training.name)}, so its metrics will be too good.`,
    );
}
