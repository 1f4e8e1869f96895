// Pascal VOC: an XML file for each picture, in `Annotations/` or beside it.
import { InputError, quote } from '../../graph/errors.js';
import { childrenOf, childText, readXml, type XmlElement } from '../../graph/files/xml.js';
import type { Annotation, DetectionDataset } from '../dataset.js';
import { boundsOf } from '../detection/boxes.js';
import { fileNameOf, listedPath, parentOf } from '../files/paths.js';
import { groupBy } from '../group-by.js';
import type { Size } from '../pictures/picture.js';
import { pairFiles, splitPairs, unambiguous, type Pair } from '../reading/pairs.js';
import { labelledPictures } from '../reading/pictures.js';
import type { Format, Reading } from '../reading/reading.js';
import { className, labelsByName, sortedClasses } from './class-names.js';

interface Sheet extends Partial<Size> {
  fileName: string;
  objects: (Omit<Annotation, 'label'> & { name: string })[];
}

const SIDES = ['xmin', 'ymin', 'xmax', 'ymax'];
const FILES_SAMPLED = 20;

/** An object's parts have boxes too, which are not its own. */
function objectOf(element: XmlElement, place: number): Sheet['objects'][number] {
  const name = childText(element, 'name');
  if (!name) throw new InputError(`Object ${place + 1} has no name.`);
  const [box] = childrenOf(element, 'bndbox');
  const sides = SIDES.map((side) => {
    const text = childText(box, side);
    if (text && Number.isFinite(Number(text))) return Number(text);
    throw new InputError(
      `Object ${place + 1}, ${quote(name)}, has ${text ? `the ${side} ${quote(text)}` : `no ${side}`}. Its bndbox needs four numbers.`,
    );
  });
  const difficult = /^(1|true|yes)$/i.test(childText(element, 'difficult') ?? '');
  return { name: className(name), box: boundsOf(sides), ...(difficult && { difficult }) };
}

function parseSheet(bytes: Uint8Array): Sheet {
  const root = readXml(bytes);
  if (root.name.toLowerCase() !== 'annotation')
    throw new InputError(
      `This is not in Pascal VOC's format: its root is ${quote(root.name)}, and not 'annotation'.`,
    );
  const [size] = childrenOf(root, 'size');
  const [width, height] = ['width', 'height']
    .map((side) => Number(childText(size, side)))
    .map((side) => (side > 0 ? side : undefined));
  const fileName = fileNameOf(listedPath(childText(root, 'filename') ?? '')).normalize();
  return { fileName, width, height, objects: childrenOf(root, 'object').map(objectOf) };
}

/** `unlabelled` has the pictures that no XML file is named after, by their folder's key and their name. */
async function readSplit(
  reading: Reading,
  name: string,
  pairs: readonly Pair[],
  unlabelled: Map<string, string[]>,
): Promise<DetectionDataset> {
  const { files, findings } = reading;
  const labelled = pairs.filter(({ labels }) => labels);
  const sheets = await reading.each('XML files', labelled, async (pair) => {
    const sheet = await reading.parse(pair.labels!, parseSheet);
    // Files get renamed, and their contents do not. So the name within only decides what the file's own leaves open.
    const named = pair.pictures.filter((path) => fileNameOf(path).normalize() === sheet.fileName);
    const pictures = [named, pair.pictures, unlabelled.get(`${parentOf(pair.key)}/${sheet.fileName}`)].find(
      (found) => found?.length,
    );
    return { ...pair, ...sheet, pictures: pictures ?? [] };
  });
  const read = sheets.flatMap((sheet) => sheet ?? []);
  const lost = read.filter(({ pictures }) => pictures.length === 0);
  if (lost.length > 1 && lost.length === read.length)
    throw new InputError(
      `The XML files of ${quote(name)} have no pictures. Name the folder that holds both, or give --images.`,
    );
  for (const { labels } of lost)
    findings.errors.add(
      `The picture of ${files.quoted(labels!)} is missing. Restore it, or remove that file.`,
    );
  const kept = unambiguous(
    reading,
    read.filter(({ pictures }) => pictures.length > 0),
  );
  const used = new Set(read.flatMap(({ pictures }) => pictures));
  reading.passOver(
    'pictures with no XML file',
    pairs.flatMap(({ labels, pictures }) => (labels ? [] : pictures)).filter((path) => !used.has(path)),
  );
  const opened = await labelledPictures(
    reading,
    kept.map(({ pictures, width, height }) => ({ path: pictures[0], width, height })),
  );
  const classes = sortedClasses(kept.flatMap(({ objects }) => objects.map((object) => object.name)));
  const labelOf = labelsByName(classes);
  const samples = kept.flatMap(({ key, objects }, i) => {
    const numbered = objects.map(({ name, ...object }) => ({ label: labelOf.get(name)!, ...object }));
    return opened[i] ? [{ id: key, picture: opened[i].picture, objects: numbered }] : [];
  });
  return { kind: 'boxes', name, classes, samples };
}

export const VOC: Format = {
  title: 'Pascal VOC',
  reads: /\.xml$|ImageSets\/.*\.txt$/i,
  async find(place, reading) {
    const { root, paths } = place;
    const labels: string[] = [];
    for (const own of groupBy(
      paths.filter((path) => /\.xml$/i.test(path)),
      parentOf,
    ).values()) {
      const samples = await Promise.all(
        own.slice(0, FILES_SAMPLED).map((path) => reading.sample(`${root}/${path}`)),
      );
      if (samples.some((text) => /<annotation[\s>/]/i.test(text))) own.forEach((path) => labels.push(path));
    }
    if (labels.length === 0) return [];
    const pairs = pairFiles(place, reading, labels, { anyFolders: true });
    const unlabelled = new Map(
      pairs.flatMap(({ key, labels, pictures }) =>
        labels
          ? []
          : pictures.map((path): [string, string[]] => [
              `${parentOf(key)}/${fileNameOf(path).normalize()}`,
              [path],
            ]),
      ),
    );
    return splitPairs(place, reading, pairs, 'Main', (own, split) =>
      readSplit(reading, reading.titleOf(root, split), own, unlabelled),
    );
  },
};
