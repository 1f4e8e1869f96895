// Reads a dataset whole before it is used, and reports on it.
import { quote } from '../../graph/errors.js';
import { BOOLEAN, checkValue, oneOf } from '../../graph/option-checks.js';
import type { Dataset, LabelledPictures } from '../dataset.js';
import type { FormatName } from '../formats/formats.js';
import type { Findings } from '../reading/findings.js';
import { findSplits, type DatasetOptions, type Source } from '../reading/open.js';
import {
  chooseSplit,
  roleOf,
  validationSplit,
  type Purpose,
  type Role,
  type Split,
} from '../reading/splits.js';
import { checkBoxes } from './boxes.js';
import {
  checkClasses,
  checkCommonClasses,
  checkOverlap,
  checkSpellings,
  COUNTED,
  countLabels,
  whyUnfit,
} from './labels.js';

/** What `checkDataset` takes, beyond the options of `openDataset`. */
export interface CheckOptions extends DatasetOptions {
  /**
   * `training` reads the split to train on and then the one to validate on, and `evaluation` the one to score.
   * By default all splits are read, or the one that `split` names.
   */
  purpose?: Purpose;
  /** False leaves the validation split out of `training`. */
  validation?: boolean;
}

/** What a dataset holds, and what is wrong with it. */
export interface DatasetReport {
  name: string;
  format: FormatName;
  kind?: Dataset['kind'];
  classes: string[];
  /** What the splits' counts are of. */
  counted?: 'pictures' | 'objects' | 'pixels';
  /** Those that were read. `counts` has a number for each class. */
  splits: { name?: string; samples: number; counts: number[] }[];
  otherSplits: string[];
  passedOver: { what: string; count: number; examples: string[] }[];
  /** What was guessed. */
  notes: string[];
  warnings: string[];
  /** Every broken file, and whatever else rules the data out. */
  errors: string[];
}

/** `datasets` has one for each of the report's splits. They are not for use if it has errors. */
export interface CheckedDataset {
  report: DatasetReport;
  datasets: Dataset[];
}

interface ReadSplit {
  split: Split;
  dataset: Dataset;
}

const EXAMPLES = 3;

function splitsFor(
  name: string,
  splits: readonly Split[],
  { purpose, split, validation = true }: CheckOptions,
): Split[] {
  if (!purpose && split === undefined) {
    const rankOf = ({ name }: Split): number =>
      ['test', 'trainval', 'val', 'train'].indexOf(roleOf(name) ?? '');
    return splits.toSorted((a, b) => rankOf(b) - rankOf(a));
  }
  const chosen = chooseSplit(name, splits, purpose ?? 'training', split);
  const other = purpose === 'training' && validation ? validationSplit(splits, chosen) : undefined;
  return other && other !== chosen ? [chosen, other] : [chosen];
}

function hasPictures(dataset: Dataset): dataset is LabelledPictures {
  return dataset.kind !== 'arrays';
}

/** A split may lack a rare class. The model needs a place for it all the same, or could not be validated. */
function withClassesOf(others: readonly LabelledPictures[], training: LabelledPictures): LabelledPictures {
  const used = others.flatMap((other) => {
    const counts = countLabels(other);
    return other.classes.filter((_, label) => counts[label] > 0 || ('numbered' in other && other.numbered));
  });
  const classes = [...new Set([...training.classes, ...used])];
  return classes.length === training.classes.length
    ? training
    : { ...training, classes, ...('ids' in training && { ids: undefined }) };
}

/** Holds the other splits against the one to train on, and gives that one. */
function compareSplits(
  { split, dataset }: ReadSplit,
  others: readonly ReadSplit[],
  findings: Findings,
): Dataset {
  if (!hasPictures(dataset)) return dataset;
  const withRole = (role: Role): LabelledPictures[] =>
    others.flatMap((other) =>
      roleOf(other.split.name) === role && hasPictures(other.dataset) ? other.dataset : [],
    );
  const validations = roleOf(split.name) === 'trainval' ? [] : withRole('val');
  for (const other of validations) checkCommonClasses(dataset, other, findings);
  for (const other of [...validations, ...withRole('test')]) checkOverlap(dataset, other, findings);
  return withClassesOf(validations, dataset);
}

async function checkSplit(
  dataset: LabelledPictures,
  counts: readonly number[],
  isForTraining: boolean,
  findings: Findings,
): Promise<void> {
  // Files that could not be read leave gaps, which are no faults of their own.
  if (findings.errors.size > 0 && dataset.samples.length === 0) return;
  const onUnfit = (fault: string): void =>
    void (isForTraining ? findings.errors : findings.warnings).add(fault);
  if (dataset.samples.length === 0)
    return void findings.errors.add(`${quote(dataset.name)} has no pictures.`);
  if (dataset.kind === 'boxes') await checkBoxes(dataset, findings, onUnfit);
  if (!isForTraining) return;
  const fault = whyUnfit(dataset, counts);
  if (fault) onUnfit(fault);
  else checkClasses(dataset, counts, findings);
}

function sampleCount(dataset: Dataset): number {
  if (hasPictures(dataset)) return dataset.samples.length;
  return (
    Array.from(dataset.arrays.values(), ({ dims }) => dims[0]).find((length) => length !== undefined) ?? 0
  );
}

export async function checkSource(source: Source, options: CheckOptions): Promise<CheckedDataset> {
  const { purpose, validation = true, ...readOptions } = options;
  checkValue('options.purpose', purpose, oneOf(['training', 'evaluation']));
  checkValue('options.validation', validation, BOOLEAN);
  const name = source.files.shown(source.path);
  const { reading, format, splits } = await findSplits(source, readOptions, true);
  const { findings } = reading;
  const wanted = splitsFor(name, splits, options);
  const read: ReadSplit[] = [];
  for (const split of wanted) {
    const dataset = await findings.attempt(() => split.read());
    if (dataset) read.push({ split, dataset });
  }
  const trains = purpose ? purpose === 'training' : !['val', 'test'].includes(roleOf(wanted[0].name) ?? '');
  const training = trains && read[0]?.split === wanted[0] ? read[0] : undefined;
  if (training) training.dataset = compareSplits(training, read.slice(1), findings);
  const labelled = read.map(({ dataset }) => dataset).filter(hasPictures);
  const classes = [...new Set(labelled.flatMap((dataset) => dataset.classes))];
  const counts = labelled.map(countLabels);
  for (const [i, dataset] of labelled.entries())
    await checkSplit(dataset, counts[i], dataset === training?.dataset, findings);
  checkSpellings(classes, findings);
  const countsOf = (i: number): number[] => {
    const byName = new Map(labelled[i]?.classes.map((own, label) => [own, counts[i][label]]));
    return classes.map((own) => byName.get(own) ?? 0);
  };
  const report: DatasetReport = {
    name,
    format,
    kind: read[0]?.dataset.kind,
    classes,
    counted: labelled.length > 0 ? COUNTED[labelled[0].kind] : undefined,
    splits: read.map(({ split, dataset }, i) => ({
      name: split.name,
      samples: sampleCount(dataset),
      counts: countsOf(i),
    })),
    otherSplits: splits.flatMap((split) => (wanted.includes(split) ? [] : (split.name ?? []))),
    passedOver: Array.from(findings.passedOver, ([what, names]) => ({
      what,
      count: names.size,
      examples: [...names].slice(0, EXAMPLES),
    })),
    notes: [...findings.notes],
    warnings: [...findings.warnings],
    errors: [...findings.errors].sort(),
  };
  return { report, datasets: read.map(({ dataset }) => dataset) };
}
