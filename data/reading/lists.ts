// Formats in which one file lists the pictures: which files those are, and where their pictures lie.
import { InputError, quote } from '../../graph/errors.js';
import { fileNameOf, foldersOf, isAbsolute, parentOf, stemOf } from '../files/paths.js';
import { groupBy } from '../group-by.js';
import { isPicturePath } from '../pictures/picture.js';
import { counted } from './findings.js';
import type { Place, Reading } from './reading.js';
import { roleOf } from './splits.js';

/** A file that lists the samples of a split. */
export interface ListFile {
  path: string;
  split?: string;
}

/** How far below a root such files lie, as in `export/train/annotations/`. */
const DEEPEST_LIST = 3;

function titleOf(path: string): string {
  return stemOf(path).replace(/^instances_/, '');
}

function splitOf(path: string): string | undefined {
  return [...foldersOf(path).slice(-2), titleOf(path)].findLast((name) => roleOf(name));
}

/** The file that was named, or those below a folder that `accepts` takes. Where some name a split, only they count. */
export async function findLists(
  { root, file, paths }: Place,
  reading: Reading,
  pattern: RegExp,
  accepts: (path: string) => Promise<boolean>,
): Promise<ListFile[]> {
  if (file) return [{ path: file }];
  let found: string[] = [];
  for (const path of paths.filter((path) => pattern.test(path) && foldersOf(path).length <= DEEPEST_LIST))
    if (await accepts(`${root}/${path}`)) found.push(path);
  // COCO's own folder has captions and keypoints beside the instances.
  for (const isPreferred of [(path: string) => /^instances_/.test(fileNameOf(path)), splitOf]) {
    if (!found.some(isPreferred)) continue;
    reading.passOver(
      'other lists of labels',
      found.filter((path) => !isPreferred(path)).map((path) => `${root}/${path}`),
    );
    found = found.filter(isPreferred);
  }
  const nameOf = (path: string): string | undefined =>
    splitOf(path) ?? (found.length > 1 ? titleOf(path) : undefined);
  const byName = groupBy(found, nameOf);
  return found.map((path) => ({
    path: `${root}/${path}`,
    split: byName.get(nameOf(path))!.length > 1 ? path : nameOf(path),
  }));
}

const PICTURE_FOLDERS = ['images', 'data', 'JPEGImages', 'img', 'imgs'];

/** Where labelling tools put the pictures of a list. Those named for its split come first. */
function usualFolders({ files }: Reading, { path, split }: ListFile): string[] {
  const named = (name: string | undefined): string[] =>
    (name === undefined ? [] : [name, ...name.split(/[-_. ]/).filter((word) => roleOf(word))]).flatMap(
      (own) => [`images/${own}`, `${own}/images`, own, `${own}_images`],
    );
  const above = (inner: string): string => `../${inner}`;
  const own = [split, titleOf(path)].flatMap(named);
  const outer = [...own, ...named(splitOf(path))].map(above);
  const inOrder = [...own, '.', ...outer, ...PICTURE_FOLDERS, ...PICTURE_FOLDERS.map(above), '..'];
  return [...new Set(inOrder.flatMap((inner) => files.folder(parentOf(path), inner) ?? []))];
}

/** The other folders with pictures below a root, but for those of other splits. */
function otherFolders({ root, paths }: Place, { split }: ListFile): string[] {
  const folders = new Set(paths.filter(isPicturePath).map(parentOf));
  for (const folder of folders) folders.add(parentOf(folder));
  const isOwn = (name: string): boolean => !split || [undefined, roleOf(split)].includes(roleOf(name));
  return [...folders]
    .filter((folder) => folder && folder.split('/').every(isOwn))
    .map((folder) => `${root}/${folder}`);
}

/**
 * Finds listed pictures in the first of `folders` that has them. The start of a path may be another machine's, and is
 * dropped. But it is dropped from all paths that share it or from none, and all are in one folder: so a namesake
 * never stands in for a picture that is missing.
 */
function search(
  { files, findings }: Reading,
  listed: readonly string[],
  folders: readonly string[],
  onRival: (chosen: string, rival: string) => void,
): (string | undefined)[] {
  const found = new Array<string | undefined>(listed.length).fill(undefined);
  let open = listed.map((path, index) => ({ index, parts: path.split('/') }));
  for (let cut = 0; open.length > 0; cut++) {
    const groups = groupBy(open, ({ index, parts }) =>
      cut ? parts.slice(0, cut).join('/') : isAbsolute(listed[index]),
    );
    open = [...groups].flatMap(([start, group]) => {
      const endings = group.map(({ parts }) => parts.slice(cut).join('/'));
      const tries = (start === true ? [''] : folders).map((folder) => {
        const paths = endings.map((ending) => files.pictureFile(folder, ending));
        return { folder, paths, hits: paths.filter(Boolean).length };
      });
      const most = tries.reduce((best, { hits }) => Math.max(best, hits), 0);
      const [chosen, ...rivals] = tries.filter(({ hits }) => hits > 0 && 2 * hits >= most);
      if (!chosen) {
        const inner = new Set(
          start === false ? endings.map(parentOf).filter((path) => /[^./]/.test(path)) : [],
        );
        const isInPlace = [...inner].some((path) => folders.some((folder) => files.folder(folder, path)));
        return isInPlace ? [] : group.filter(({ parts }) => parts.length > cut + 1);
      }
      group.forEach(({ index }, i) => (found[index] = chosen.paths[i]));
      const rival = rivals.find(({ paths }) => paths.some((path, i) => path && path !== chosen.paths[i]));
      if (rival) onRival(chosen.folder, rival.folder);
      if (cut > 0 && group.length === listed.length)
        findings.notes.add(
          `Pictures listed under ${quote(`${start}/`)} are taken from ${files.quoted(chosen.folder)}.`,
        );
      return [];
    });
  }
  return found;
}

/** The file of each listed picture. One that is missing is recorded as a fault. */
export function locatePictures(
  place: Place,
  reading: Reading,
  list: ListFile,
  listed: readonly string[],
): (string | undefined)[] {
  const { files, findings, options } = reading;
  const subject = files.quoted(list.path);
  const advice = 'Say where the pictures are with --images.';
  const both = (chosen: string, rival: string): string =>
    `Both ${files.quoted(chosen)} and ${files.quoted(rival)} have pictures of the names that ${subject} lists.`;
  const folders = options.images === undefined ? usualFolders(reading, list) : [options.images];
  let found = search(reading, listed, folders, (chosen, rival) =>
    findings.warnings.add(`${both(chosen, rival)} The first is taken; --images names another.`),
  );
  if (!found.some(Boolean) && options.images === undefined)
    found = search(reading, listed, otherFolders(place, list), (chosen, rival) => {
      throw new InputError(`${both(chosen, rival)} ${advice}`);
    });
  if (!found.some(Boolean)) {
    const others =
      listed.length > 1 ? ` Nor were the other ${counted(listed.length - 1, 'picture')} found.` : '';
    throw new InputError(
      `${subject} lists the picture ${quote(listed[0])}, which is not in ${files.quoted(options.images ?? parentOf(list.path))}.${others} ${advice}`,
    );
  }
  for (const [path, indices] of groupBy(found.keys(), (index) => found[index])) {
    const names = [...new Set(indices.map((index) => listed[index].normalize()))];
    if (path === undefined)
      for (const name of names)
        findings.errors.add(
          `${subject} lists the picture ${quote(name)}, which is missing. Restore it, or remove its entry.`,
        );
    else if (names.length > 1)
      findings.errors.add(
        `${subject} lists ${quote(names[0])} and ${quote(names[1])}, and only ${files.quoted(path)} was found. ${advice}`,
      );
  }
  return found;
}

/** Reports the pictures that lie among the listed ones. With several lists, they may be another's. */
export function passOverUnlisted(reading: Reading, found: readonly (string | undefined)[]): void {
  const listed = new Set(found.flatMap((path) => path ?? []));
  const beside = [...new Set(Array.from(listed, parentOf))].flatMap((folder) =>
    reading.files.matching(folder, /./),
  );
  reading.passOver(
    'pictures that are not listed',
    beside.filter((path) => isPicturePath(fileNameOf(path)) && !listed.has(path)),
  );
}
