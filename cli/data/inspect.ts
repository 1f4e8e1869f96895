import { basename } from 'node:path';
import { describeDataset } from '../../data/check/describe.js';
import type { Dataset } from '../../data/dataset.js';
import { FORMATS } from '../../data/formats/formats.js';
import { refuse } from '../../data/reading/findings.js';
import { InputError, quote } from '../../graph/errors.js';
import { isFolder, writeFileAtomically } from '../../graph/files/node-files.js';
import { range } from '../../graph/shapes/dims.js';
import { checkWritable, refuseToOverwrite } from '../files.js';
import { print } from '../print.js';
import { checkWithBar } from './check.js';
import type { DataFlags } from './flags.js';
import { drawSheet } from './sheet.js';

export interface InspectFlags extends DataFlags {
  draw?: string;
  json?: boolean;
}

/** Any other file is taken for a model. One XML file is no dataset, which that reader says best. */
export async function isDataset(path: string): Promise<boolean> {
  const name = basename(path);
  return (
    (await isFolder(path)) ||
    /\.xml$/i.test(name) ||
    Object.values(FORMATS).some(({ file }) => file?.test(name))
  );
}

/** The pictures and masks that `file` may be. */
function namesakesIn(dataset: Dataset, file: string): string[] {
  if (dataset.kind === 'arrays') return [];
  return range(0, dataset.samples.length)
    .map((index) => dataset.samples.at(index)!)
    .flatMap((sample) => [sample.picture.name, ...('mask' in sample ? [sample.mask.name] : [])])
    .filter((name) => basename(name) === basename(file));
}

export async function inspectDataset(path: string, flags: InspectFlags): Promise<void> {
  const file = flags.draw;
  if (file !== undefined && !/\.png$/i.test(file))
    throw new InputError(`--draw ${quote(file)} must end in .png.`);
  const { report, datasets } = await checkWithBar(path, flags);
  const [first] = datasets;
  if (file !== undefined && first?.kind === 'arrays')
    throw new InputError(`--draw needs pictures, and ${quote(path)} holds arrays.`);
  // Labels that were refused are the ones that most need a look.
  const isDrawn = file !== undefined && first && first.kind !== 'arrays' && first.samples.length > 0;
  if (isDrawn) {
    await refuseToOverwrite(
      file,
      datasets.flatMap((dataset) => namesakesIn(dataset, file)),
    );
    await checkWritable(file);
    await writeFileAtomically(file, await drawSheet(first));
  }
  print(flags.json, { ...report, file: isDrawn ? file : undefined }, [
    ...describeDataset(report),
    ...(isDrawn ? [`Wrote ${file}`] : []),
  ]);
  refuse(report.errors);
}
