// A folder of pictures for each class, with or without splits above them.
import { InputError, quote } from '../../graph/errors.js';
import { quoteAll } from '../../graph/option-checks.js';
import type { PictureDataset } from '../dataset.js';
import { groupBy } from '../group-by.js';
import { isPicturePath } from '../pictures/picture.js';
import { wholePictures } from '../reading/pictures.js';
import type { Format, Reading } from '../reading/reading.js';
import { roleOf, type Split } from '../reading/splits.js';
import { labelsByName, sortedClasses } from './class-names.js';

/** A picture, and the folders above it that have not been given a meaning yet. */
interface Item {
  path: string;
  folders: readonly string[];
}

function byFirstFolder(items: readonly Item[]): Map<string, Item[]> {
  return groupBy(
    items.filter(({ folders }) => folders.length > 0),
    ({ folders }) => folders[0],
  );
}

function within(items: readonly Item[]): Item[] {
  return items.map(({ path, folders }) => ({ path, folders: folders.slice(1) }));
}

function hasSubfolders(items: readonly Item[]): boolean {
  return items.some(({ folders }) => folders.length > 1);
}

/** Steps into a lone folder that is no class: one that an archive left, or `images`. */
function unwrapped(items: readonly Item[], above?: string): readonly Item[] {
  const [first, ...others] = byFirstFolder(items);
  if (!first || others.length > 0 || !hasSubfolders(first[1])) return items;
  const [name, inner] = [first[0], unwrapped(within(first[1]), first[0])];
  const holdsSplits = [...byFirstFolder(inner)].some(([folder, own]) => roleOf(folder) && hasSubfolders(own));
  return holdsSplits || name === above || /^(images|data(set)?)$/i.test(name) ? inner : items;
}

/** `cat/train/` means what `train/cat/` does. */
function splitsFirst(items: readonly Item[]): readonly Item[] {
  const inner = items.filter(({ folders }) => folders.length > 0);
  const [firsts, seconds] = [0, 1].map((depth) => [...new Set(inner.map(({ folders }) => folders[depth]))]);
  if (seconds.length < 2 || !seconds.every((name) => roleOf(name)) || firsts.every((name) => roleOf(name)))
    return items;
  return items.map(({ path, folders }) => ({ path, folders: folders.slice(0, 2).reverse() }));
}

async function readClasses(reading: Reading, name: string, items: readonly Item[]): Promise<PictureDataset> {
  const inner = items.filter(({ folders }) => folders.length > 0);
  const classes = sortedClasses(inner.map(({ folders }) => folders[0]));
  const labelOf = labelsByName(classes);
  const labels = inner.map(({ folders }) => labelOf.get(folders[0])!);
  const samples = await wholePictures(
    reading,
    inner.map(({ path }) => path),
    (index) => ({ label: labels[index] }),
  );
  return { kind: 'pictures', name, classes, samples };
}

function findSplits(reading: Reading, root: string, all: readonly Item[]): Split[] {
  const title = reading.files.shown(root);
  const items = splitsFirst(unwrapped(all, root.split('/').at(-1)));
  const folders = [...byFirstFolder(items)];
  const named = folders.filter(([name]) => roleOf(name));
  const nested = named.filter(([, own]) => hasSubfolders(own));
  const roles = new Set(named.map(([name]) => roleOf(name)));
  const areSplits = named.length === folders.length || (roles.size > 1 && nested.length > 0);
  if (areSplits && nested.length === 0 && roles.size > 1)
    throw new InputError(
      `${quote(title)} has the splits ${quoteAll(named.map(([name]) => name))}, and no labels were found in them. Give each a subfolder for each class.`,
    );
  const parts: [string | undefined, readonly Item[]][] =
    areSplits && nested.length > 0
      ? nested.map(([name, own]) => [name, unwrapped(within(own), name)])
      : [[undefined, items]];
  if (!areSplits && nested.length > 0)
    reading.findings.warnings.add(
      `The folder ${quote(nested[0][0])} is taken for a class. If it is a split, name it as the data.`,
    );
  const used = new Set(
    parts.flatMap(([, own]) => own.filter(({ folders }) => folders.length > 0).map(({ path }) => path)),
  );
  reading.passOver(
    'pictures in no folder of a class',
    all.map(({ path }) => path).filter((path) => !used.has(path)),
  );
  return parts.map(([name, own]) => ({
    name,
    read: () => readClasses(reading, reading.titleOf(root, name), own),
  }));
}

export const CLASS_FOLDERS: Format = {
  title: 'pictures by class',
  async find({ root, paths }, reading) {
    const items = paths
      .filter(isPicturePath)
      .map((path) => ({ path: `${root}/${path}`, folders: path.normalize().split('/').slice(0, -1) }));
    return items.some(({ folders }) => folders.length > 0) ? findSplits(reading, root, items) : [];
  },
};
