// Formats in which each picture has a file of labels: which belongs to which, and to what split.
import { quote } from '../../graph/errors.js';
import { textOf } from '../../graph/files/encoding.js';
import type { Dataset } from '../dataset.js';
import { fileNameOf, foldersOf, listedPath, parentOf, stemOf } from '../files/paths.js';
import { groupBy } from '../group-by.js';
import { isPicturePath, PICTURE_EXTENSION } from '../pictures/picture.js';
import type { Place, Reading } from './reading.js';
import { roleOf, type Split } from './splits.js';

/** What folders are called that say what their files are, and not which samples those belong to. */
const FOLDER_WORDS = {
  pictures: '(?:jpeg)?images?|imgs?|pictures|photos',
  labels: 'labels?|masks?|annot(?:ations?)?|anns?|xmls?|trimaps|gt|ground_?truths?|segmentation(?:s|class)?',
  // Pascal VOC's masks of single objects.
  other: 'segmentationobject',
};

const FOLDER_PATTERNS = Object.entries(FOLDER_WORDS).map(([holds, words]) => ({
  holds: holds as keyof typeof FOLDER_WORDS,
  pattern: new RegExp(`^(?:${words})(?:_dir)?[-_ ]?|[-_ ]?(?:${words})$`, 'i'),
}));

/** `labels`, `train_images` or `valannot`: what the folder holds, and the rest of its name. */
function parseFolder(name: string): { holds?: keyof typeof FOLDER_WORDS; rest: string } {
  for (const { holds, pattern } of FOLDER_PATTERNS) {
    const rest = name.replace(pattern, '');
    if (rest !== name && (rest === '' || roleOf(rest))) return { holds, rest };
  }
  return { rest: name };
}

/** Remembers its results, since a dataset has many files in few folders. */
function byFolder<T>(work: (folders: string[]) => T): (path: string) => T {
  const known = new Map<string, T>();
  return (path) => {
    const folder = parentOf(path);
    if (!known.has(folder)) known.set(folder, work(foldersOf(path)));
    return known.get(folder)!;
  };
}

/** Tells what the innermost folder that says so holds. */
export function folderKinds(): (path: string) => keyof typeof FOLDER_WORDS | undefined {
  return byFolder((folders) => folders.map((name) => parseFolder(name).holds).findLast(Boolean));
}

/** Gives a file's folders without those words: `images/val/` and `val/labels/` are both `val/`. */
function folderKeys(): (path: string) => string {
  return byFolder((folders) =>
    folders
      .map((name) => parseFolder(name).rest)
      .map((rest) => rest && `${rest.normalize()}/`)
      .join(''),
  );
}

/** A file of labels, a picture, or both. */
export interface Pair {
  /** What they have in common, as in `val/0001`. */
  key: string;
  labels?: string;
  /** More than one where they differ only in extension or folder. */
  pictures: string[];
}

interface Pairing {
  /** What a file of labels may have after its picture's name. */
  suffix?: RegExp;
  /** Folders of any name may be paired, if none of the usual ones are. */
  anyFolders?: boolean;
}

/** Pairs `labels`, which are paths from the root, with the pictures of their names. */
export function pairFiles(
  { root, paths }: Place,
  reading: Reading,
  labels: readonly string[],
  { suffix, anyFolders }: Pairing,
): Pair[] {
  const { files, options } = reading;
  const [kindOf, folderKey] = [folderKinds(), folderKeys()];
  const [isLabel, besideLabels] = [new Set(labels), new Set(labels.map(parentOf))];
  const base = options.images ?? root;
  const pictures =
    base === root
      ? paths.filter(
          (path) =>
            isPicturePath(path) &&
            !isLabel.has(path) &&
            ((kindOf(path) ?? 'pictures') === 'pictures' || (!suffix && besideLabels.has(parentOf(path)))),
        )
      : files.below(base).filter(isPicturePath);
  const nameOf = (path: string): string => stemOf(path).normalize();
  const fullKey = (path: string): string => folderKey(path) + nameOf(path);
  const pairBy = (keyOf: (path: string) => string): Pair[] => {
    const byKey = groupBy(pictures, keyOf);
    const left = new Map(byKey);
    const absolute = (found: readonly string[]): string[] => found.map((path) => `${base}/${path}`);
    const paired = labels.map((path): Pair => {
      const key = byKey.has(keyOf(path)) || !suffix ? keyOf(path) : keyOf(path).replace(suffix, '');
      const all = byKey.get(key) ?? [];
      const beside = all.filter((picture) => parentOf(picture) === parentOf(path));
      left.delete(key);
      return { key, labels: `${root}/${path}`, pictures: absolute(beside.length > 0 ? beside : all) };
    });
    return [...paired, ...Array.from(left, ([key, found]) => ({ key, pictures: absolute(found) }))];
  };
  const pairs = pairBy(fullKey);
  return (anyFolders || base !== root) && !pairs.some(isComplete) ? pairBy(nameOf) : pairs;
}

export function isComplete({ labels, pictures }: Pair): boolean {
  return labels !== undefined && pictures.length > 0;
}

/** Those that have one picture, and are its only labels. The others are recorded as faults. */
export function unambiguous<T extends Pair>({ files, findings }: Reading, pairs: readonly T[]): T[] {
  const byPicture = groupBy(pairs, ({ pictures }) => pictures[0]);
  return pairs.filter(({ labels, pictures: [picture, other] }) => {
    const [first, second] = new Set(byPicture.get(picture)!.flatMap((pair) => pair.labels ?? []));
    if (other && labels)
      findings.errors.add(
        `${files.quoted(labels)} may belong to ${files.quoted(picture)} or to ${files.quoted(other)}. Remove or rename one.`,
      );
    else if (second)
      findings.errors.add(
        `Both ${files.quoted(first)} and ${files.quoted(second)} label ${files.quoted(picture)}. Remove one.`,
      );
    else return true;
    return false;
  });
}

export function linesOf(bytes: Uint8Array): string[] {
  return textOf(bytes)
    .split(/\r\n?|\n/)
    .map((line) => line.replace(/\cZ/, '').trim());
}

/** The pairs that a file of names lists. A line may be a path, and may go on with more. */
async function listedIn(
  reading: Reading,
  list: string,
  start: string,
  byName: Map<string, Pair[]>,
): Promise<Pair[]> {
  const folderKey = folderKeys();
  const find = (text: string): Pair[] => {
    const path = listedPath(text).replace(PICTURE_EXTENSION, '').normalize();
    const key = folderKey(path) + fileNameOf(path);
    const namesakes = byName.get(fileNameOf(path)) ?? [];
    const exact = namesakes.filter((pair) => pair.key === folderKey(start) + key);
    if (exact.length > 0) return exact;
    const near = namesakes.filter(
      (pair) => `/${pair.key}`.endsWith(`/${key}`) || key.endsWith(`/${pair.key}`),
    );
    return near.length === 1 ? near : [];
  };
  const lines = new Set((await reading.parse(list, linesOf)).filter(Boolean));
  return [...lines].flatMap((line) => {
    const found = [line, line.split(/\s/)[0]].map(find).find(({ length }) => length) ?? [];
    if (found.length === 0)
      reading.findings.errors.add(
        `${reading.files.quoted(list)} lists ${quote(line)}, which is missing. Restore it, or remove the line.`,
      );
    return found;
  });
}

/** Pascal VOC's `ImageSets/Main` also has a list for each class and split, such as `cat_train.txt`. */
function imageSets(paths: readonly string[], kind: string): string[] {
  const inFolder = (inner: string): string[] =>
    paths.filter((path) => new RegExp(`(^|/)ImageSets/${inner}[^/]+\\.txt$`, 'i').test(path));
  if (!paths.some((path) => /ImageSets\//i.test(path))) return [];
  const lists = [`${kind}/`, '', 'Main/'].map(inFolder).find(({ length }) => length) ?? [];
  const names = new Set(lists.map(stemOf));
  return lists.filter((path) => !names.has(/^.+_([^_]+)$/.exec(stemOf(path))?.[1] ?? ''));
}

export function isSplitList(path: string): boolean {
  return /^[^/]+\.txt$/i.test(path) && roleOf(stemOf(path)) !== undefined;
}

/**
 * Splits pairs by the lists in `ImageSets/KIND`, by folders such as `train`, or by lists such as `train.txt`. A folder
 * with no labels at all, as a test set often is, is passed over.
 */
export function splitPairs(
  { root, paths }: Place,
  reading: Reading,
  pairs: readonly Pair[],
  kind: string,
  read: (pairs: readonly Pair[], split?: string) => Promise<Dataset>,
): Split[] {
  const splitOf = byFolder((folders) => folders.find((name) => roleOf(name)));
  const folders = groupBy(pairs, ({ key }) => splitOf(key));
  const labelled = [...folders].filter(([, own]) => own.some(({ labels }) => labels));
  const named = labelled.filter(([name]) => name !== undefined);
  // A lone folder `train` among others may hold trains.
  const byFolders = named.length > 1 || named.length === labelled.length;
  let lists = imageSets(paths, kind);
  if (lists.length === 0 && !(byFolders && named.length > 1)) {
    const isLabels = new Set(pairs.filter(isComplete).map(({ labels }) => labels));
    lists = paths.filter((path) => isSplitList(path) && !isLabels.has(`${root}/${path}`));
  }
  if (lists.length > 0) {
    const byName = groupBy(pairs, ({ key }) => fileNameOf(key));
    return Array.from(groupBy(lists, stemOf), ([name, own]) => ({
      name,
      async read() {
        const listed = own.map((path) =>
          listedIn(reading, `${root}/${path}`, path.replace(/(ImageSets\/.*|[^/]*)$/i, ''), byName),
        );
        return read([...new Set((await Promise.all(listed)).flat())], name);
      },
    }));
  }
  if (!byFolders) return [{ read: () => read(pairs) }];
  for (const [name, own] of folders)
    if (!named.some(([split]) => split === name))
      reading.passOver(
        'pictures outside the labelled splits',
        own.flatMap(({ pictures }) => pictures),
      );
  return named.map(([name, own]) => ({ name, read: () => read(own, name) }));
}
