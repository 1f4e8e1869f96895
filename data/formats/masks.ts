// Pictures beside masks: PNG files with a class's number in each pixel.
import { InputError, quote } from '../../graph/errors.js';
import { readCsv } from '../../graph/files/csv.js';
import { IGNORED_LABEL, type ClassMask, type SegmentationDataset } from '../dataset.js';
import { parentOf, stemOf } from '../files/paths.js';
import { decodeClassMap } from '../pictures/codecs/class-map.js';
import { isPicturePath } from '../pictures/picture.js';
import { folderKinds, isComplete, pairFiles, splitPairs, unambiguous, type Pair } from '../reading/pairs.js';
import { labelledPictures } from '../reading/pictures.js';
import type { Format, Reading } from '../reading/reading.js';
import { CLASS_FILE, className, fileAbove, labelsByName, parseClassNames } from './class-names.js';

const SUFFIX = /[-_.](mask|label|gt|seg|segmentation|L)$/i;
const ROBOFLOW_CLASSES = /^_classes\.csv$/i;
const LEVELS = 256;

/** How many pixels of each class a dataset's masks hold, which reading them has counted. */
export const PIXEL_COUNTS: WeakMap<object, readonly number[]> = new WeakMap();

/** Rows of a pixel's value and a name. */
function parseClassTable(bytes: Uint8Array): string[] {
  const rows = readCsv(bytes, ',').filter(({ cells }) => /^\d+$/.test(cells[0]));
  return rows.map(({ line, cells: [level, name] }, index) => {
    if (Number(level) === index && name) return className(name);
    throw new InputError(`Line ${line} must name the class ${index}.`);
  });
}

async function namesNear(reading: Reading, root: string, mask: string): Promise<string[] | undefined> {
  const [text, table] = [CLASS_FILE, ROBOFLOW_CLASSES].map((pattern) =>
    fileAbove(reading.files, parentOf(mask), root, pattern),
  );
  if (text === undefined) return table === undefined ? undefined : reading.parse(table, parseClassTable);
  // labelme lists what is ignored first. CVAT has a heading, and a colour after each name.
  const lines = (await reading.parse(text, parseClassNames)).filter((line) => !/^(#|__ignore__$)/.test(line));
  return lines.map((line) => line.replace(/:\d+,\d+,\d+:.*/, ''));
}

function countLevels(data: Uint8Array): Map<number, number> {
  const counts = new Uint32Array(LEVELS);
  // A mask is mostly long runs, which are counted four pixels at a time.
  const words = new Int32Array(data.buffer, data.byteOffset, data.length >> 2);
  for (let start = 0, end = 0; start < words.length; start = end) {
    const word = words[start];
    while (end < words.length && words[end] === word) end++;
    for (let shift = 0; shift < 32; shift += 8) counts[(word >>> shift) & 0xff] += end - start;
  }
  for (const level of data.subarray(4 * words.length)) counts[level]++;
  const found = new Map<number, number>();
  counts.forEach((count, level) => count && found.set(level, count));
  return found;
}

/** `labels` has the label of each level, where the two differ. */
function openMask(reading: Reading, path: string, labels?: Uint8Array): ClassMask {
  return {
    name: reading.files.shown(path),
    async read() {
      const map = await reading.parse(path, (bytes) => decodeClassMap(bytes, reading.files.zlib));
      return labels ? { ...map, data: map.data.map((level) => labels[level]) } : map;
    },
  };
}

async function readSplit(
  reading: Reading,
  root: string,
  all: readonly Pair[],
  split?: string,
): Promise<SegmentationDataset> {
  const { files, findings } = reading;
  const name = reading.titleOf(root, split);
  reading.passOver(
    'pictures with no mask',
    all.flatMap(({ labels, pictures }) => (labels ? [] : pictures)),
  );
  reading.passOver(
    'masks with no picture',
    all.flatMap(({ labels, pictures }) => (pictures.length > 0 ? [] : labels!)),
  );
  const complete = all.filter(isComplete);
  if (complete.length === 0)
    throw new InputError(`No picture of ${quote(name)} has a mask of its name. Name them alike.`);
  const given = await namesNear(reading, root, complete[0].labels!);
  const read = await reading.each('masks', unambiguous(reading, complete), async ({ labels, pictures }) => {
    const { width, height, data } = await openMask(reading, labels!).read();
    return { path: pictures[0], mask: labels!, width, height, levels: countLevels(data) };
  });
  const masks = read.flatMap((mask) => mask ?? []);
  const totals = new Array<number>(LEVELS).fill(0);
  for (const { levels } of masks) for (const [level, count] of levels) totals[level] += count;
  const highest = totals.slice(0, IGNORED_LABEL).findLastIndex(Boolean);
  const isBinary = highest === 0 && totals[IGNORED_LABEL] > 0 && (given?.length ?? 2) === 2;
  if (isBinary)
    findings.notes.add('The masks hold only 0 and 255, so 255 is taken for the class 1, and not ignored.');
  const names = given ?? Array.from({ length: isBinary ? 2 : highest + 1 }, (_, level) => String(level));
  if (!given)
    findings.notes.add('The classes have no names. Give one on each line of classes.txt, from the label 0.');
  for (const { mask, levels } of masks) {
    const stray = [...levels.keys()].find((level) => level >= names.length && level !== IGNORED_LABEL);
    if (stray !== undefined)
      findings.errors.add(
        `${files.quoted(mask)} holds the label ${stray}, and the names go from 0 to ${names.length - 1}. Name every class, the background too.`,
      );
  }
  const classes = [...new Set(names)];
  const labelOf = labelsByName(classes);
  const labels = Uint8Array.from(
    totals,
    (_, level) => labelOf.get(names[isBinary && level ? 1 : level]) ?? IGNORED_LABEL,
  );
  if (!isBinary) labels[IGNORED_LABEL] = IGNORED_LABEL;
  const mapping = isBinary || classes.length < names.length ? labels : undefined;
  const samples = (await labelledPictures(reading, masks)).flatMap((found, i) =>
    found ? [{ picture: found.picture, mask: openMask(reading, masks[i].mask, mapping) }] : [],
  );
  PIXEL_COUNTS.set(
    samples,
    classes.map((_, label) =>
      totals.reduce((sum, count, level) => sum + (labels[level] === label ? count : 0), 0),
    ),
  );
  return { kind: 'masks', name, classes, ...(!given && { numbered: true }), samples };
}

export const MASKS: Format = {
  title: 'pictures with masks',
  reads: /\.(txt|names)$|_classes\.csv$/i,
  async find(place, reading) {
    const kindOf = folderKinds();
    const pictures = place.paths.filter(isPicturePath);
    const inFolders = pictures.filter((path) => kindOf(path) === 'labels');
    const masks = inFolders.length > 0 ? inFolders : pictures.filter((path) => SUFFIX.test(stemOf(path)));
    if (masks.length === 0) return [];
    const pairs = pairFiles(place, reading, masks, { suffix: SUFFIX });
    // Classes may be called `mask` and `no_mask`, and a few of a class's pictures may end as masks do.
    const isLaidOut = inFolders.length > 0 && pictures.some((path) => kindOf(path) === 'pictures');
    if (!isLaidOut && 2 * pairs.filter(isComplete).length < pairs.length) return [];
    return splitPairs(place, reading, pairs, 'Segmentation', (own, split) =>
      readSplit(reading, place.root, own, split),
    );
  },
};
