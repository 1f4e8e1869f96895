// COCO's JSON, as labelling tools write it.
import { inFile, InputError, messageOf, printable, quote } from '../../graph/errors.js';
import { textOf } from '../../graph/files/encoding.js';
import type { Annotation, DetectionDataset, Segmentation } from '../dataset.js';
import type { Picture } from '../pictures/picture.js';

/** A picture as the file lists it. `path` has `/` between its parts, whatever system wrote it. */
export interface ListedPicture {
  path: string;
  width?: number;
  height?: number;
}

type Entry = Record<string, unknown>;

const PICTURES_AT_ONCE = 64;

function shown(value: unknown): string {
  return printable(JSON.stringify(value)?.slice(0, 80) ?? 'missing');
}

function parse(file: string | Uint8Array): Entry {
  const text = textOf(file);
  try {
    return Object(JSON.parse(text.replace(/^\ufeff/, '')));
  } catch (cause) {
    throw new InputError(`This is not JSON: ${printable(messageOf(cause))}.`, { cause });
  }
}

function listOf(root: Entry, key: string): Entry[] {
  if (Array.isArray(root[key])) return root[key].map((entry) => Object(entry));
  throw new InputError(`This is not in COCO's format: it has no list ${quote(key)}. Export it as COCO JSON.`);
}

/** Some tools write numbers as strings. */
function numberOf(value: unknown): number {
  return typeof value === 'number' || (typeof value === 'string' && value.trim()) ? Number(value) : NaN;
}

function byId(entries: readonly Entry[], what: string): Map<string, number> {
  const places = new Map<string, number>();
  entries.forEach(({ id }, place) => {
    if (typeof id !== 'number' && typeof id !== 'string')
      throw new InputError(`The ${what} at place ${place} has no id.`);
    if (places.has(String(id))) throw new InputError(`The ${what} id ${shown(id)} is used twice.`);
    places.set(String(id), place);
  });
  return places;
}

function nameOf(value: unknown, subject: string): string {
  if (typeof value === 'string' && value.includes('\ufffd'))
    throw new InputError(`${subject} ${quote(value)} is not valid UTF-8. Save the file in that encoding.`);
  if ((typeof value === 'string' && value) || typeof value === 'number') return String(value);
  throw new InputError(`${subject} is ${shown(value)}.`);
}

function segmentationOf(value: unknown): Segmentation | undefined {
  if (Array.isArray(value)) return value.length > 0 ? value : undefined;
  return Object(value).counts === undefined ? undefined : (value as Segmentation);
}

function annotationOf(entry: Entry, subject: string, label: number): Annotation {
  const sides = Array.isArray(entry.bbox) ? entry.bbox.map(numberOf) : [];
  if (sides.length !== 4 || !sides.every(Number.isFinite))
    throw new InputError(`${subject} has the bbox ${shown(entry.bbox)}. It must be x, y, width and height.`);
  const [x, y, width, height] = sides;
  // A box that was dragged up or to the left may have a negative side.
  const box = [
    Math.min(x, x + width),
    Math.min(y, y + height),
    Math.max(x, x + width),
    Math.max(y, y + height),
  ] as const;
  const area = numberOf(entry.area);
  return {
    label,
    box,
    crowd: entry.iscrowd === true || numberOf(entry.iscrowd) > 0,
    segmentation: segmentationOf(entry.segmentation),
    area: area >= 0 ? area : undefined,
  };
}

/**
 * Reads a COCO file's text or bytes. `open` finds each picture, before any is used, so a missing one is an early
 * error. Classes are in the order of their ids.
 */
export async function readCoco(
  file: string | Uint8Array,
  open: (listed: ListedPicture) => Picture | Promise<Picture>,
  name: string = 'the annotations',
): Promise<DetectionDataset> {
  const { categories, images, objects } = inFile(name, () => {
    const root = parse(file);
    const images = listOf(root, 'images');
    const categories = listOf(root, 'categories').sort((a, b) => numberOf(a.id) - numberOf(b.id));
    if (images.length === 0 || categories.length === 0)
      throw new InputError('It lists no images, or no categories.');
    const [imageAt, labelOf] = [byId(images, 'image'), byId(categories, 'category')];
    const objects = images.map((): Annotation[] => []);
    listOf({ annotations: [], ...root }, 'annotations').forEach((entry, place) => {
      const subject = `The annotation ${shown(entry.id ?? place)}`;
      const [image, label] = [imageAt.get(String(entry.image_id)), labelOf.get(String(entry.category_id))];
      if (image === undefined)
        throw new InputError(`${subject} has the image_id ${shown(entry.image_id)}, which no image has.`);
      if (label === undefined)
        throw new InputError(
          `${subject} has the category_id ${shown(entry.category_id)}, which no category has.`,
        );
      objects[image].push(annotationOf(entry, subject, label));
    });
    return {
      objects,
      categories: categories.map(({ id, name }) => ({
        id: numberOf(id),
        name: nameOf(name, `The name of category ${shown(id)}`),
      })),
      images: images.map(({ id, file_name, width, height }) => ({
        id: id as number | string,
        path: nameOf(file_name, `The file_name of image ${shown(id)}`).replaceAll('\\', '/'),
        width: numberOf(width) || undefined,
        height: numberOf(height) || undefined,
      })),
    };
  });
  const pictures: Picture[] = [];
  for (let first = 0; first < images.length; first += PICTURES_AT_ONCE)
    pictures.push(...(await Promise.all(images.slice(first, first + PICTURES_AT_ONCE).map(open))));
  return {
    kind: 'boxes',
    name,
    classes: categories.map((category) => category.name),
    ids: categories.map(({ id }, label) => (Number.isFinite(id) ? id : label + 1)),
    samples: images.map(({ id }, place) => ({ id, picture: pictures[place], objects: objects[place] })),
  };
}

/**
 * The first of `forms` that has the listed size, since the boxes mean nothing on another. Its size is kept, which
 * every batch asks for.
 */
export async function withListedSize(
  { width, height }: ListedPicture,
  ...forms: Picture[]
): Promise<Picture> {
  for (const picture of forms) {
    const size = await picture.size();
    if (size.width === (width ?? size.width) && size.height === (height ?? size.height))
      return { ...picture, size: async () => size };
  }
  const size = await forms[0].size();
  throw new InputError(
    `The picture ${quote(forms[0].name)} is ${size.width} wide and ${size.height} high, and its boxes were drawn on one of ${width} by ${height}. ` +
      'Use the picture that was labelled.',
  );
}

/** A path as it is listed, then with fewer and fewer of its folders, which may be another machine's. */
export function endingsOf(path: string): string[] {
  return path.split('/').map((_, first, parts) => parts.slice(first).join('/'));
}
