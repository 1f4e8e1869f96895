// COCO: a JSON file for each split, which lists its pictures.
import { inFile } from '../../graph/errors.js';
import type { DetectionDataset } from '../dataset.js';
import { listedPath, parentOf, stemOf } from '../files/paths.js';
import { isPicturePath, type Picture } from '../pictures/picture.js';
import { findLists, locatePictures, passOverUnlisted, type ListFile } from '../reading/lists.js';
import { hasSize, labelledPictures, sizeMismatch, type ListedPicture } from '../reading/pictures.js';
import type { Format, Place, Reading } from '../reading/reading.js';
import { parseCoco } from './coco-json.js';

const JSON_FILE = /\.json$/i;
const PICTURES_AT_ONCE = 64;

/**
 * Reads a COCO file's text or bytes. `open` finds each picture, before any is used, so a missing one is an early
 * error. Classes are in the order of their ids.
 */
export async function readCoco(
  file: string | Uint8Array,
  open: (listed: ListedPicture) => Picture | Promise<Picture>,
  name: string = 'the annotations',
): Promise<DetectionDataset> {
  const { classes, ids, images } = inFile(name, () => parseCoco(file));
  const pictures: Picture[] = [];
  for (let first = 0; first < images.length; first += PICTURES_AT_ONCE)
    pictures.push(...(await Promise.all(images.slice(first, first + PICTURES_AT_ONCE).map(open))));
  const samples = images.map(({ id, objects }, place) => ({ id, picture: pictures[place], objects }));
  return { kind: 'boxes', name, classes, ids, samples };
}

async function readSplit(
  place: Place,
  reading: Reading,
  list: ListFile,
  isAlone: boolean,
): Promise<DetectionDataset> {
  const { files, findings } = reading;
  const { classes, ids, images, groups, badOutlines } = await reading.parse(list.path, parseCoco);
  findings.passOver('categories that only head others', groups);
  findings.passOver('outlines that make no sense', badOutlines);
  const paths = locatePictures(
    place,
    reading,
    list,
    images.map(({ path }) => listedPath(path)),
  );
  if (isAlone) passOverUnlisted(reading, paths);
  const located = images.flatMap((image, i) => (paths[i] === undefined ? [] : { ...image, path: paths[i] }));
  const samples = (await labelledPictures(reading, located)).flatMap((found, i) => {
    const { id, objects } = located[i];
    if (!found) return [];
    for (const { segmentation } of objects) {
      const drawn = segmentation &&
        'size' in segmentation && { height: segmentation.size[0], width: segmentation.size[1] };
      if (drawn && !hasSize(drawn, found.size))
        findings.warnings.add(sizeMismatch(found.picture.name, found.size, drawn).message);
    }
    return { id, picture: found.picture, objects };
  });
  return { kind: 'boxes', name: files.shown(list.path), classes, ids, samples };
}

export const COCO: Format = {
  title: 'COCO',
  file: JSON_FILE,
  reads: JSON_FILE,
  async find(place, reading) {
    // Some tools write a file of their own beside each picture.
    const withoutExtension = (path: string): string => `${parentOf(path)}/${stemOf(path)}`;
    const pictures = new Set(
      place.paths.filter(isPicturePath).map((path) => withoutExtension(`${place.root}/${path}`)),
    );
    const lists = await findLists(place, reading, JSON_FILE, async (path) => {
      if (pictures.has(withoutExtension(path))) return false;
      const text = await reading.sample(path);
      return (
        /"(images|annotations|categories)"\s*:\s*\[\s*\{/.test(text) &&
        /"(file_name|image_id|supercategory|images)"/.test(text)
      );
    });
    return lists.map((list) => ({
      name: list.split,
      read: () => readSplit(place, reading, list, lists.length === 1),
    }));
  },
};
