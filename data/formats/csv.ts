// A CSV file of pictures' names, with any number of labels for each.
import { InputError, quote } from '../../graph/errors.js';
import { textOf } from '../../graph/files/encoding.js';
import type { MultiLabelDataset, PictureDataset } from '../dataset.js';
import { fileNameOf, parentOf } from '../files/paths.js';
import { groupBy } from '../group-by.js';
import { isPicturePath } from '../pictures/picture.js';
import { findLists, locatePictures, passOverUnlisted, type ListFile } from '../reading/lists.js';
import { wholePictures } from '../reading/pictures.js';
import type { Format, Place, Reading } from '../reading/reading.js';
import { labelsByName } from './class-names.js';
import { listsFiles, parseLabelTable, type LabelTable } from './csv-table.js';

const CSV_FILE = /\.[ct]sv$/i;

function byFile(rows: LabelTable['rows']): Map<string, LabelTable['rows']> {
  return groupBy(rows, ({ file }) => file.normalize());
}

async function readSplit(
  place: Place,
  reading: Reading,
  list: ListFile,
  { classes, rows, isSingle, isSpaced, unread }: LabelTable,
  isAlone: boolean,
): Promise<MultiLabelDataset | PictureDataset> {
  const name = reading.files.shown(list.path);
  if (rows.length === 0) throw new InputError(`${quote(name)} lists no pictures.`);
  if (isSpaced)
    reading.findings.notes.add(
      `Spaces are taken to part the labels in ${quote(name)}. If a name has spaces, part the labels with ';'.`,
    );
  reading.findings.passOver('columns', unread);
  // A picture may have a row for each of its labels.
  const pictures = [...byFile(rows).values()];
  const found = locatePictures(
    place,
    reading,
    list,
    pictures.map(([{ file }]) => file),
  );
  if (isAlone) passOverUnlisted(reading, found);
  const labelOf = labelsByName(classes);
  const labels = pictures
    .filter((_, i) => found[i])
    .map((own) =>
      [...new Set(own.flatMap((row) => row.labels.map((label) => labelOf.get(label)!)))].sort(
        (a, b) => a - b,
      ),
    );
  const paths = found.flatMap((path) => path ?? []);
  return isSingle
    ? {
        kind: 'pictures',
        name,
        classes,
        samples: await wholePictures(reading, paths, (i) => ({ label: labels[i][0] })),
      }
    : {
        kind: 'labels',
        name,
        classes,
        samples: await wholePictures(reading, paths, (i) => ({ labels: labels[i] })),
      };
}

export const CSV: Format = {
  title: 'a table of labels',
  file: CSV_FILE,
  reads: CSV_FILE,
  async find(place, reading) {
    const tables = new Map<string, LabelTable>();
    const folders = new Set(
      place.paths.filter(isPicturePath).map((path) => fileNameOf(parentOf(path)).normalize()),
    );
    const tableAt = (path: string): Promise<LabelTable> =>
      reading.parse(path, (bytes) => parseLabelTable(textOf(bytes)));
    const lists = await findLists(place, reading, CSV_FILE, async (path) => {
      if (folders.size === 0 || !listsFiles(await reading.sample(path))) return false;
      // Beside folders of classes, a table may hold anything, or only say the same.
      const table = await tableAt(path).catch((error: unknown) =>
        folders.size > 1 ? undefined : Promise.reject(error),
      );
      if (!table || (folders.size > 1 && !table.isPlain)) return false;
      tables.set(path, table);
      return folders.size === 1 || !table.rows.every(({ labels }) => folders.has(labels.join(' ')));
    });
    for (const { path } of lists) if (!tables.has(path)) tables.set(path, await tableAt(path));
    const isSingle = lists.every(({ path }) => {
      const table = tables.get(path)!;
      return table.isSingle && byFile(table.rows).size === table.rows.length;
    });
    return lists.flatMap((list) => {
      const table = tables.get(list.path)!;
      const parts =
        lists.length === 1 && table.rows.some(({ split }) => split)
          ? groupBy(table.rows, ({ split }) => split ?? 'none')
          : [[list.split, table.rows] as const];
      return Array.from<readonly [string | undefined, LabelTable['rows']]>(parts).map(([split, rows]) => ({
        name: split,
        read: () =>
          readSplit(
            place,
            reading,
            { ...list, split },
            { ...table, rows, isSingle },
            lists.length === 1 && rows === table.rows,
          ),
      }));
    });
  },
};
