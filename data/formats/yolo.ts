// YOLO: a text file for each picture, with a line of fractions for each object.
import { InputError, quote } from '../../graph/errors.js';
import type { Annotation, DetectionDataset } from '../dataset.js';
import { boundsOf } from '../detection/boxes.js';
import { fileNameOf, parentOf, stemOf } from '../files/paths.js';
import type { FileTree } from '../files/tree.js';
import { isPicturePath, type Size } from '../pictures/picture.js';
import { counted } from '../reading/findings.js';
import {
  isComplete,
  isSplitList,
  linesOf,
  pairFiles,
  splitPairs,
  unambiguous,
  type Pair,
} from '../reading/pairs.js';
import { labelledPictures } from '../reading/pictures.js';
import type { Format, Place, Reading } from '../reading/reading.js';
import type { Split } from '../reading/splits.js';
import { CLASS_FILE, fileAbove, labelsByName, parseClassNames } from './class-names.js';
import {
  findConfig,
  MOST_CLASSES,
  picturesOfSplits,
  readConfig,
  YAML_FILE,
  type YoloConfig,
} from './yolo-config.js';

/** A class's number, and the corners of a box or the points of a polygon, in fractions of the picture. */
interface Line {
  index: number;
  points: number[];
  isPolygon: boolean;
}

/** A box may pass the edge a little. Pixels are far beyond. */
const LARGEST_FRACTION = 1.5;
const FILES_SAMPLED = 50;

function parseLine(text: string, line: number, { names, hasKeypoints }: YoloConfig): Line {
  const fault = (what: string): InputError => new InputError(`Line ${line}, ${quote(text)}, ${what}`);
  const [index, ...all] = text.split(/\s+/).map(Number);
  const values = hasKeypoints ? all.slice(0, 4) : all;
  const isPolygon = values.length >= 6 && values.length % 2 === 0;
  if (
    !Number.isInteger(index) ||
    index < 0 ||
    !values.every(Number.isFinite) ||
    (values.length !== 4 && !isPolygon)
  )
    throw fault(
      "must be a class's number, then a box's centre x, centre y, width and height, or a polygon's points.",
    );
  if (values.some((value) => Math.abs(value) > LARGEST_FRACTION))
    throw fault("has a number above 1. Divide by the picture's width and height.");
  if (index >= (names?.length ?? MOST_CLASSES))
    throw fault(
      `has the class ${index}, and ${names ? `the names go from 0 to ${names.length - 1}` : 'that is too many'}.`,
    );
  const [x, y, width, height] = values;
  return {
    index,
    isPolygon,
    points: isPolygon ? values : [x - width / 2, y - height / 2, x + width / 2, y + height / 2],
  };
}

function annotationOf({ points, isPolygon }: Line, label: number, { width, height }: Size): Annotation {
  // Fractions are written with few digits. To a hundredth, whole pixels come out whole again.
  const pixels = points.map((value, i) => Math.round(100 * value * (i % 2 ? height : width)) / 100 + 0);
  return { label, box: boundsOf(pixels), ...(isPolygon && { segmentation: [pixels] }) };
}

/** The names that lie nearest to the labels. */
async function configNear(reading: Reading, root: string, labels: string): Promise<YoloConfig> {
  const [yaml, text] = [/^data(set)?\.ya?ml$/i, CLASS_FILE].map((pattern) =>
    fileAbove(reading.files, parentOf(labels), root, pattern),
  );
  if (yaml) return readConfig(reading, yaml);
  return { names: text === undefined ? undefined : await reading.parse(text, parseClassNames) };
}

async function readSplit(
  reading: Reading,
  place: Place,
  all: readonly Pair[],
  split?: string,
  given?: YoloConfig,
): Promise<DetectionDataset> {
  const { findings } = reading;
  const name = reading.titleOf(place.file ?? place.root, split);
  const first = all.find(isComplete)?.labels;
  if (!first)
    throw new InputError(
      `No picture of ${quote(name)} has a file of labels. They belong in 'labels', beside 'images'.`,
    );
  const config = given ?? (await configNear(reading, place.root, first));
  reading.passOver(
    'files of labels with no picture',
    all.flatMap(({ labels, pictures }) => (pictures.length > 0 ? [] : labels!)),
  );
  const pairs = unambiguous(
    reading,
    all.filter(({ pictures }) => pictures.length > 0),
  );
  const empty = pairs.filter(({ labels }) => !labels);
  if (empty.length > 0)
    (2 * empty.length > pairs.length ? findings.warnings : findings.notes).add(
      `In ${quote(name)}, ${counted(empty.length, 'picture')} with no file of labels, such as ${reading.files.quoted(empty[0].pictures[0])}, will count as showing no object.`,
    );
  const lines = await reading.each('files of labels', pairs, async ({ labels }) =>
    labels === undefined
      ? []
      : reading.parse(labels, (bytes) =>
          linesOf(bytes).flatMap((text, i) => (/^(#|$)/.test(text) ? [] : parseLine(text, i + 1, config))),
        ),
  );
  const highest = lines.flat().reduce((most, line) => Math.max(most, line?.index ?? 0), 0);
  const names = config.names ?? Array.from({ length: highest + 1 }, (_, index) => String(index));
  const numbered = !config.names || config.numbered;
  if (numbered)
    findings.notes.add(
      'The classes have no names. Give them in data.yaml, or one on each line of classes.txt.',
    );
  const classes = [...new Set(names)];
  const labelOf = labelsByName(classes);
  const opened = await labelledPictures(
    reading,
    pairs.map(({ pictures }) => ({ path: pictures[0] })),
  );
  const samples = opened.flatMap((found, i) => {
    const objects =
      found && lines[i]?.map((line) => annotationOf(line, labelOf.get(names[line.index])!, found.size));
    return objects ? [{ id: pairs[i].key, picture: found.picture, objects }] : [];
  });
  return { kind: 'boxes', name, classes, ...(numbered && { numbered }), samples };
}

/** As Ultralytics finds them: under `labels` in place of the last `images`, or else beside the picture. */
function withLabels(files: FileTree, pictures: readonly string[]): Pair[] {
  const byFile = new Map<string, Pair>();
  for (const path of new Set(pictures)) {
    const file = `${stemOf(path)}.txt`;
    const folder = `${parentOf(path)}/`.replace(/^(.*)\/(?:JPEG)?images\//i, '$1/labels/').slice(0, -1);
    const labels = files.file(folder, file) ?? files.file(parentOf(path), file);
    if (!byFile.get(labels ?? path)?.pictures.push(path))
      byFile.set(labels ?? path, { key: stemOf(path).normalize(), labels, pictures: [path] });
  }
  return [...byFile.values()];
}

function configuredSplits(place: Place, reading: Reading, path: string, config: YoloConfig): Split[] {
  return picturesOfSplits(reading, path, config).map(({ name, pictures }) => ({
    name,
    read: async () => readSplit(reading, place, withLabels(reading.files, await pictures()), name, config),
  }));
}

/** Captions and notes lie beside pictures too. */
async function holdBoxes(reading: Reading, pairs: readonly Pair[]): Promise<boolean> {
  const complete = pairs.filter(isComplete);
  const spread = complete.filter((_, i) => i % Math.ceil(complete.length / FILES_SAMPLED) === 0);
  const samples = await Promise.all(spread.map(({ labels }) => reading.sample(labels!)));
  if (samples.some((text) => /^\s*\d+(\.0*)?([ \t]+[-+\d.,e]+){4}/m.test(text))) return true;
  return (
    samples.length > 0 && samples.every((text, i) => !text.trim() && /\/labels\//i.test(spread[i].labels!))
  );
}

async function pairedSplits(place: Place, reading: Reading, config?: YoloConfig): Promise<Split[]> {
  const { root, paths } = place;
  const texts = paths.filter(
    (path) =>
      /\.txt$/i.test(path) && !CLASS_FILE.test(fileNameOf(path)) && !/^readme/i.test(fileNameOf(path)),
  );
  const isInImages = /\/images(\/[^/]+)?$/i.test(root) && texts.length === 0;
  if (texts.length === 0 && !isInImages) return [];
  const all = isInImages
    ? withLabels(
        reading.files,
        paths.filter(isPicturePath).map((path) => `${root}/${path}`),
      ).map((pair) => ({
        ...pair,
        key: pair.pictures[0].slice(root.length + 1).replace(/\.[^.]+$/, ''),
      }))
    : pairFiles(place, reading, texts, { anyFolders: true });
  if (!(await holdBoxes(reading, all))) return [];
  // Only among labelled pictures does the lack of a file mean that there is nothing to see.
  const folders = new Set(
    all.filter(isComplete).flatMap(({ labels, pictures }) => [labels!, ...pictures].map(parentOf)),
  );
  const isAmong = ({ labels, pictures }: Pair): boolean =>
    folders.has(parentOf(labels ?? pictures[0])) &&
    (pictures.length > 0 || !isSplitList(labels!.slice(root.length + 1)));
  reading.passOver(
    'pictures in folders with no labels',
    all.flatMap((pair) => (isAmong(pair) ? [] : pair.pictures)),
  );
  return splitPairs(place, reading, all.filter(isAmong), 'Main', (own, split) =>
    readSplit(reading, place, own, split, config),
  );
}

export const YOLO: Format = {
  title: 'YOLO',
  file: new RegExp(`${YAML_FILE.source}|${CLASS_FILE.source}`, 'i'),
  reads: /\.(txt|ya?ml|names|labels|cache)$/i,
  async find(place, reading) {
    const { root, file } = place;
    const yaml = file ? [file].find((path) => YAML_FILE.test(path)) : await findConfig(place, reading);
    const config = yaml
      ? await readConfig(reading, yaml)
      : file
        ? { names: await reading.parse(file, parseClassNames) }
        : undefined;
    if (yaml && config?.splits?.size) return configuredSplits(place, reading, yaml, config);
    return pairedSplits(file ? { root, paths: reading.files.below(root) } : place, reading, config);
  },
};
