// The metrics of a model that gives any number of labels to a sample.
import { range } from '../../graph/shapes/dims.js';
import { meanOfKnown, share, type ClassFigures } from './classes.js';

interface Judged {
  logit: number;
  isPresent: boolean;
}

/** The mean precision at each sample that has the label, with no interpolation. Tied samples rank together. */
function averagePrecision(samples: readonly Judged[]): number {
  const ranked = samples.toSorted((a, b) => b.logit - a.logit);
  let [found, credited, sum] = [0, 0, 0];
  ranked.forEach(({ logit, isPresent }, rank) => {
    found += Number(isPresent);
    if (ranked[rank + 1]?.logit === logit) return;
    sum += ((found - credited) * found) / (rank + 1);
    credited = found;
  });
  return found > 0 ? sum / found : -1;
}

/**
 * `logits` and `targets` have a row of `classes` numbers for each sample. A negative target is ignored, and one from
 * 0.5 is present. Precision and recall are those at a probability of 0.5.
 */
export function labelFigures(
  logits: ArrayLike<number>,
  targets: ArrayLike<number>,
  classes: number,
  names: readonly string[] = [],
): { mAP: number; classes: (ClassFigures & { AP: number })[] } {
  const byClass = range(0, classes).map((label) => {
    const samples = range(0, logits.length / classes)
      .map((sample) => sample * classes + label)
      .filter((at) => targets[at] >= 0)
      .map((at) => ({
        logit: Number.isNaN(logits[at]) ? -Infinity : logits[at],
        isPresent: targets[at] >= 0.5,
      }));
    const [present, called] = [
      samples.filter(({ isPresent }) => isPresent),
      samples.filter(({ logit }) => logit >= 0),
    ];
    const right = called.filter(({ isPresent }) => isPresent).length;
    return {
      name: names[label] ?? String(label),
      AP: averagePrecision(samples),
      samples: present.length,
      precision: share(right, called.length),
      recall: share(right, present.length),
    };
  });
  return { mAP: meanOfKnown(byClass.map(({ AP }) => AP)), classes: byClass };
}
