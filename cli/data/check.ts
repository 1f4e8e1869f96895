// Checks a dataset before a command uses it, and shows the report.
import type { SingleBar } from 'cli-progress';
import type { CheckedDataset, CheckOptions } from '../../data/check/check.js';
import { describeDataset } from '../../data/check/describe.js';
import { splitDataset, type Dataset } from '../../data/dataset.js';
import { checkDataset } from '../../data/node-dataset.js';
import { refuse } from '../../data/reading/findings.js';
import type { ReadingProgress } from '../../data/reading/reading.js';
import { roleOf } from '../../data/reading/splits.js';
import { note } from '../print.js';
import { progressBar } from '../progress-bar.js';
import type { DataFlags } from './flags.js';

/** A check of fewer files shows no bar, until it has taken so long. */
const QUIET = { files: 1000, milliseconds: 3000 };
const CLASSES_BEFORE_TRAINING = 100;

function optionsOf({ split, images, format, exif }: DataFlags): DataFlags {
  return { split, images, format, exif };
}

export async function checkWithBar(
  path: string,
  flags: DataFlags,
  more: CheckOptions = {},
): Promise<CheckedDataset> {
  const start = performance.now();
  let bar: SingleBar | undefined;
  function onProgress({ what, done, total }: ReadingProgress): void {
    const isLong = total >= QUIET.files || performance.now() - start > QUIET.milliseconds;
    if (!bar && done < total && isLong) {
      bar = progressBar(`${what} checked`, { clearOnComplete: true });
      bar.start(total, done);
    }
    bar?.update(done);
    if (done < total) return;
    bar?.stop();
    bar = undefined;
  }
  return checkDataset(path, { ...optionsOf(flags), onProgress, ...more }).finally(() => bar?.stop());
}

/** Shows the reports, and then refuses all of their faults at once. A plain file of arrays has nothing to report. */
function settle(checked: readonly CheckedDataset[], mostClasses: number, isShown: boolean = true): void {
  for (const { report } of isShown ? checked : [])
    if (report.kind !== 'arrays' || report.splits[0].name)
      note(describeDataset(report, mostClasses).join('\n'));
  refuse(new Set(checked.flatMap(({ report }) => report.errors)));
}

export async function readEvaluationData(flags: DataFlags & { data: string }): Promise<Dataset> {
  const checked = await checkWithBar(flags.data, flags, { purpose: 'evaluation' });
  settle([checked], 0);
  return checked.datasets[0];
}

/** Every rank reads the data, and one shows what it finds. */
export async function readTrainingData(
  flags: DataFlags & { data: string; val?: string; valSplit?: number },
  isShown: boolean,
): Promise<{ data: Dataset; validation?: Dataset }> {
  const { val, valSplit } = flags;
  const quiet = isShown ? {} : { onProgress: undefined };
  const validation = val === undefined && valSplit === undefined;
  const own = await checkWithBar(flags.data, flags, { ...quiet, purpose: 'training', validation });
  const others =
    val === undefined
      ? []
      : [await checkWithBar(val, { ...flags, split: undefined }, { ...quiet, purpose: 'evaluation' })];
  settle([own, ...others], CLASSES_BEFORE_TRAINING, isShown);
  // Not by --seed, so that runs which differ in it can be compared.
  const [data, held] = valSplit
    ? splitDataset(own.datasets[0], valSplit)
    : [own, ...others].flatMap(({ datasets }) => datasets);
  if (isShown && validation && !held && own.report.otherSplits.some((name) => roleOf(name)))
    note('No split is used for validation. --val-split 0.1 holds a tenth of the samples out for that.');
  return { data, validation: held };
}
