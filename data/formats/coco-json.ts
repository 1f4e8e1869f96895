// COCO's JSON, as labelling tools write it.
import { InputError, messageOf, printable, quote } from '../../graph/errors.js';
import { textOf } from '../../graph/files/encoding.js';
import type { Annotation, Box, Segmentation } from '../dataset.js';
import { boundsOf } from '../detection/boxes.js';
import { spansOf, uncompressed } from '../masks/run-lengths.js';
import type { ListedPicture } from '../reading/pictures.js';
import { labelsByName } from './class-names.js';

export interface CocoListing {
  classes: string[];
  ids: number[];
  images: (ListedPicture & { id: number | string; objects: Annotation[] })[];
  /** Categories that only head others, and are no classes. */
  groups: string[];
  /** The annotations whose outline makes no sense, though their box does. */
  badOutlines: string[];
}

type Entry = Record<string, unknown>;

function shown(value: unknown): string {
  return printable(JSON.stringify(value)?.slice(0, 80) ?? 'missing');
}

/** Python writes NaN and Infinity, which JSON does not have. */
function withoutNonFinite(text: string): string {
  return text.replace(/"[^"\\]*(?:\\.[^"\\]*)*"|NaN|-?Infinity/g, (token) =>
    token[0] === '"' ? token : 'null',
  );
}

function parse(file: string | Uint8Array): Entry {
  const text = textOf(file).replace(/^\ufeff/, '');
  try {
    return Object(JSON.parse(/[:,[]\s*(NaN|-?Infinity)/.test(text) ? withoutNonFinite(text) : text));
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

/** Undefined where there is none, and an error where it makes no sense. */
function segmentationOf(value: unknown): Segmentation | undefined {
  if (Array.isArray(value)) {
    const polygons = (value.every(Array.isArray) ? value : [value])
      .filter(({ length }) => length > 0)
      .map((points: unknown[]) =>
        points.every(Number.isFinite) ? (points as number[]) : points.map(numberOf),
      );
    if (polygons.every((points) => points.length % 2 === 0 && points.every(Number.isFinite)))
      return polygons.length > 0 ? polygons : undefined;
  }
  if (!value) return undefined;
  const { size, counts } = Object(value);
  const hasSize =
    Array.isArray(size) && size.length === 2 && size.every((side) => Number.isInteger(side) && side > 0);
  if (!hasSize || !(typeof counts === 'string' || (Array.isArray(counts) && counts.every(Number.isInteger))))
    throw new InputError(`Its segmentation ${shown(value)} is neither polygons nor run lengths.`);
  const lengths = { size: size as [number, number], counts };
  uncompressed(lengths);
  return lengths;
}

function boxAround(segmentation: Segmentation): Box {
  if (!('counts' in segmentation)) return boundsOf(segmentation.flat());
  const [height] = segmentation.size;
  const corners = spansOf(uncompressed(segmentation)).flatMap(([start, end]) => {
    const [first, last] = [Math.floor(start / height), Math.floor((end - 1) / height)];
    if (end === start) return [];
    return first === last
      ? [first, start % height, last + 1, ((end - 1) % height) + 1]
      : [first, 0, last + 1, height];
  });
  return corners.length > 0 ? boundsOf(corners) : [0, 0, 0, 0];
}

function annotationOf(entry: Entry, subject: string, label: number, onBadOutline: () => void): Annotation {
  const sides = Array.isArray(entry.bbox) ? entry.bbox.map(numberOf) : [];
  const hasBox = sides.length === 4 && sides.every(Number.isFinite);
  let segmentation: Segmentation | undefined;
  try {
    segmentation = segmentationOf(entry.segmentation);
  } catch (cause) {
    if (!hasBox) throw new InputError(`${subject} has no bbox. ${messageOf(cause)}`, { cause });
    onBadOutline();
  }
  if (!hasBox && (!segmentation || sides.length > 0))
    throw new InputError(`${subject} has the bbox ${shown(entry.bbox)}. It must be x, y, width and height.`);
  const [x, y, width, height] = sides;
  const area = numberOf(entry.area);
  return {
    label,
    // A box that was dragged up or to the left may have a negative side.
    box:
      segmentation && !sides.some(Boolean)
        ? boxAround(segmentation)
        : boundsOf([x, y, x + width, y + height]),
    crowd: entry.iscrowd === true || numberOf(entry.iscrowd) > 0,
    segmentation,
    area: area >= 0 ? area : undefined,
  };
}

/**
 * The categories that are classes, each name once. Roboflow lists a group first, which heads the others and has no
 * objects, and often has the name of one of them.
 */
function classesAmong(
  categories: readonly Entry[],
  names: readonly string[],
  used: ReadonlySet<string>,
): number[] {
  const heads = new Set(
    categories.flatMap(({ supercategory }) =>
      typeof supercategory === 'string' ? supercategory.normalize() : [],
    ),
  );
  const isUsed = (place: number): boolean => used.has(String(categories[place].id));
  const chosen = new Map<string, number>();
  names.forEach((name, place) => {
    const isGroup =
      !isUsed(place) && categories[place].supercategory === 'none' && name !== 'none' && heads.has(name);
    if (!isGroup && !(chosen.has(name) && isUsed(chosen.get(name)!))) chosen.set(name, place);
  });
  return [...chosen.values()].sort((a, b) => a - b);
}

/** Classes are in the order of their ids. */
export function parseCoco(file: string | Uint8Array): CocoListing {
  const root = parse(file);
  const images = listOf(root, 'images');
  const categories = listOf(root, 'categories').sort((a, b) => numberOf(a.id) - numberOf(b.id));
  if (images.length === 0 || categories.length === 0)
    throw new InputError('It lists no images, or no categories.');
  const [imageAt, categoryAt] = [byId(images, 'image'), byId(categories, 'category')];
  const annotations = listOf({ annotations: [], ...root }, 'annotations');
  const names = categories.map(({ id, name }) =>
    nameOf(name, `The name of category ${shown(id)}`).normalize(),
  );
  const kept = classesAmong(
    categories,
    names,
    new Set(annotations.map(({ category_id }) => String(category_id))),
  );
  const labelOf = labelsByName(kept.map((place) => names[place]));
  const objects = images.map((): Annotation[] => []);
  const badOutlines: string[] = [];
  annotations.forEach((entry, place) => {
    const id = shown(entry.id ?? place);
    const subject = `The annotation ${id}`;
    const [image, category] = [
      imageAt.get(String(entry.image_id)),
      categoryAt.get(String(entry.category_id)),
    ];
    if (image === undefined)
      throw new InputError(`${subject} has the image_id ${shown(entry.image_id)}, which no image has.`);
    if (category === undefined)
      throw new InputError(
        `${subject} has the category_id ${shown(entry.category_id)}, which no category has.`,
      );
    objects[image].push(
      annotationOf(entry, subject, labelOf.get(names[category])!, () => badOutlines.push(`annotation ${id}`)),
    );
  });
  const sideOf = (value: unknown): number | undefined => (numberOf(value) > 0 ? numberOf(value) : undefined);
  return {
    classes: [...labelOf.keys()],
    ids: kept
      .map((place) => numberOf(categories[place].id))
      .map((id, label) => (Number.isFinite(id) ? id : label + 1)),
    images: images.map(({ id, file_name, width, height }, place) => ({
      id: id as number | string,
      path: nameOf(file_name, `The file_name of image ${shown(id)}`).replaceAll('\\', '/'),
      width: sideOf(width),
      height: sideOf(height),
      objects: objects[place],
    })),
    groups: names.filter((name) => !labelOf.has(name)),
    badOutlines,
  };
}
