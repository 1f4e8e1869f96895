// Finds out what a file or folder holds, and reads the splits that are wanted.
import { InputError, quote } from '../../graph/errors.js';
import { startsWith } from '../../graph/files/bytes.js';
import { checkOptions, FUNCTION, NAME, oneOf, quoteAll, type Check } from '../../graph/option-checks.js';
import type { Dataset } from '../dataset.js';
import { extensionOf, parentOf } from '../files/paths.js';
import { groupBy } from '../group-by.js';
import type { FileTree } from '../files/tree.js';
import { FORMATS, type FormatName } from '../formats/formats.js';
import { fileTypeOf, SIGNATURE_BYTES } from '../pictures/codecs/header.js';
import { isPicturePath, PICTURE_FORMATS } from '../pictures/picture.js';
import { refuse } from './findings.js';
import { Reading, type Format, type Place, type ReadingOptions } from './reading.js';
import { chooseSplit, type Split } from './splits.js';

/** How `openDataset` and `checkDataset` read. */
export interface DatasetOptions extends ReadingOptions {
  /** In any usual spelling. By default the one to train on. */
  split?: string;
  /** By default the files show it. */
  format?: FormatName;
}

/** A file or folder in a tree. */
export interface Source {
  files: FileTree;
  path: string;
  isFolder: boolean;
  /** Turns a path of the user's into one of the tree. */
  resolve(path: string): string;
}

export interface Found {
  reading: Reading;
  format: FormatName;
  splits: Split[];
}

export const FORMAT_NAMES = Object.keys(FORMATS) as FormatName[];
export const EXIF_CHOICES = ['apply', 'ignore'] as const;

const RULES: Record<keyof DatasetOptions, Check> = {
  images: NAME,
  split: NAME,
  format: oneOf(FORMAT_NAMES),
  exif: oneOf(EXIF_CHOICES),
  onProgress: FUNCTION,
};

const TAKEN = "a dataset's folder, a COCO JSON file, YOLO's data.yaml, a CSV file of labels or an .npz file";

/** By its name, or else by its first bytes. */
async function formatOfFile({ files, path }: Source): Promise<FormatName> {
  const named = FORMAT_NAMES.find((name) => FORMATS[name].file?.test(path.slice(parentOf(path).length + 1)));
  if (named) return named;
  const start = await files.read(path, SIGNATURE_BYTES);
  if (extensionOf(path) !== '.zip' && (startsWith(start, 'PK') || startsWith(start, '\x93NUMPY')))
    return 'arrays';
  const type = fileTypeOf(start) ?? extensionOf(path).slice(1).toUpperCase();
  const advice = /^(ZIP|GZ|TGZ|TAR|RAR|7Z)$/.test(type) ? 'Unpack it, and give the folder' : `Give ${TAKEN}`;
  throw new InputError(
    `${files.quoted(path)} is ${type ? `one ${quote(type).slice(1, -1)} file, and ` : ''}no dataset. ${advice}.`,
  );
}

function nothingFound({ files, path }: Source, { paths }: Place, format?: FormatName): InputError {
  if (format && format !== 'folders')
    return new InputError(`${files.quoted(path)} holds no labels of the format '${format}'.`);
  const others = [...new Set(paths.filter((inner) => !isPicturePath(inner)).map(extensionOf))].filter(
    Boolean,
  );
  return new InputError(
    `${files.quoted(path)} has no subfolder with ${PICTURE_FORMATS} pictures, and no labels in COCO's, Pascal VOC's or YOLO's format, in masks or in a CSV file. ` +
      `Give it a subfolder for each class.${others.length > 0 ? ` Its files that are no such pictures end in ${quoteAll(others)}.` : ''}`,
  );
}

/** Says what else lies there: files that the format has no use for, and labels in another. */
async function noteTheRest(
  { reading, format }: Found,
  place: Place,
  later: readonly FormatName[],
): Promise<void> {
  const { title, reads }: Format = FORMATS[format];
  const rest = place.paths.filter((path) => !isPicturePath(path) && !reads?.test(path));
  for (const [extension, paths] of groupBy(rest, extensionOf))
    reading.passOver(
      extension ? `${extension} files` : 'files with no extension',
      paths.map((path) => `${place.root}/${path}`),
    );
  for (const name of later.filter((name) => name !== 'folders')) {
    const trial = new Reading(reading.files, reading.options);
    if ((await trial.findings.attempt(() => FORMATS[name].find(place, trial)))?.length)
      reading.findings.notes.add(
        `It is read as ${title}. It also holds ${FORMATS[name].title}, which --format ${name} reads.`,
      );
  }
}

export async function findSplits(
  source: Source,
  options: DatasetOptions,
  isThorough: boolean,
): Promise<Found> {
  checkOptions('options', options, RULES);
  const { files, path, isFolder } = source;
  const own = {
    ...options,
    images: options.images === undefined ? undefined : source.resolve(options.images),
  };
  const place: Place = isFolder
    ? { root: path, paths: files.below(path) }
    : { root: parentOf(path), file: path, paths: [] };
  const names = options.format ? [options.format] : isFolder ? FORMAT_NAMES : [await formatOfFile(source)];
  for (const [i, format] of names.entries()) {
    const reading = new Reading(files, own, isThorough);
    const found = { reading, format, splits: await FORMATS[format].find(place, reading) };
    if (found.splits.length === 0) continue;
    if (isThorough) await noteTheRest(found, place, names.slice(i + 1));
    return found;
  }
  throw nothingFound(source, place, isFolder ? options.format : names[0]);
}

/** One split, with one error that names all files that are missing or make no sense. */
export async function openSplit(source: Source, options: DatasetOptions): Promise<Dataset> {
  const { reading, splits } = await findSplits(source, options, false);
  const split = chooseSplit(source.files.shown(source.path), splits, 'training', options.split);
  const dataset = await reading.findings.attempt(() => split.read());
  refuse(reading.findings.errors);
  return dataset!;
}
