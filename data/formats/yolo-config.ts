// YOLO's `data.yaml`, as Ultralytics and Roboflow write it.
import { InputError, quote } from '../../graph/errors.js';
import { readYaml } from '../../graph/files/yaml.js';
import { quoteAll } from '../../graph/option-checks.js';
import { fileNameOf, foldersOf, isAbsolute, joinPath, listedPath, parentOf } from '../files/paths.js';
import { isPicturePath } from '../pictures/picture.js';
import { locatePictures } from '../reading/lists.js';
import { linesOf } from '../reading/pairs.js';
import type { Place, Reading } from '../reading/reading.js';
import { roleOf } from '../reading/splits.js';
import { className } from './class-names.js';

export interface YoloConfig {
  /** By a class's number. One may be there twice. */
  names?: readonly string[];
  /** The file only counts the classes. */
  numbered?: boolean;
  hasKeypoints?: boolean;
  /** What the splits' paths start from. */
  base?: string;
  /** For each split, folders of pictures or text files that list them. */
  splits?: ReadonlyMap<string, string[]>;
}

export const YAML_FILE = /\.ya?ml$/i;
export const MOST_CLASSES = 100_000;

function isGiven(value: unknown): value is string {
  return typeof value === 'string' && !/^(|~|null|None)$/.test(value);
}

/** A list, or a map from the classes' numbers. */
function namesOf(names: unknown): string[] {
  const entries = typeof names === 'object' ? Object.entries(names ?? {}) : [];
  if (entries.length === 0) throw new InputError("Its 'names' must list the classes.");
  return entries.map(([key, name], index) => {
    if (key === String(index) && typeof name === 'string' && name) return className(name);
    throw new InputError(
      `Its 'names' have no name for the class ${index}. Number them from 0, with no gaps.`,
    );
  });
}

function parseConfig(bytes: Uint8Array): YoloConfig {
  const fields: Record<string, unknown> = Object(readYaml(bytes, { asText: true }));
  const count = isGiven(fields.nc) ? Number(fields.nc) : undefined;
  const numbered = fields.names === undefined;
  if (numbered && !(count! > 0 && count! <= MOST_CLASSES))
    throw new InputError(
      "This is not YOLO's data.yaml: it has no 'names' of classes. A detector's config is for 'convert'.",
    );
  const names = numbered
    ? Array.from({ length: count! }, (_, index) => String(index))
    : namesOf(fields.names);
  if (count !== undefined && count !== names.length)
    throw new InputError(
      `Its 'nc' is ${quote(String(fields.nc))}, and it has ${names.length} names. Correct one of them.`,
    );
  const splits = Object.entries(fields)
    .map(([name, paths]): [string, string[]] => [name, [paths].flat().filter(isGiven).map(listedPath)])
    .filter(([name, paths]) => /^[a-z]+$/i.test(name) && roleOf(name) && paths.length > 0);
  const base = isGiven(fields.path) ? listedPath(fields.path) : undefined;
  return { names, numbered, hasKeypoints: 'kpt_shape' in fields, base, splits: new Map(splits) };
}

export function readConfig(reading: Reading, path: string): Promise<YoloConfig> {
  return reading.parse(path, parseConfig);
}

/** The dataset's own YAML file: in the root, or in the one folder that an archive left there. */
export async function findConfig({ root, paths }: Place, reading: Reading): Promise<string | undefined> {
  for (const depth of [0, 1]) {
    const found: string[] = [];
    for (const path of paths.filter((path) => YAML_FILE.test(path) && foldersOf(path).length === depth)) {
      const text = await reading.sample(`${root}/${path}`);
      if (/(^|[{,])\s*["']?names["']?\s*:/m.test(text) || (/^nc\s*:/m.test(text) && /^train\s*:/m.test(text)))
        found.push(path);
    }
    const usual = found.filter((path) => /^data(set)?\./i.test(fileNameOf(path)));
    const [path, other] = usual.length > 0 ? usual : found;
    if (other)
      throw new InputError(`${quoteAll(found)} each describe a dataset. Name one of them as the data.`);
    if (path) return `${root}/${path}`;
  }
  return undefined;
}

/**
 * What a split's path names. Roboflow writes `../train/images` for a folder beside the file, and a path may start with
 * the folders of another machine. The folder that names the split is never dropped.
 */
function resolve(
  { files, options }: Reading,
  yaml: string,
  { base }: YoloConfig,
  entry: string,
): string | undefined {
  const [folder, parts] = [parentOf(yaml), entry.split('/')];
  const stated =
    base === undefined
      ? []
      : [joinPath(folder, base), joinPath(folder, fileNameOf(base)), joinPath(folder, `datasets/${base}`)];
  const bases =
    options.images === undefined ? [...stated.slice(0, 1), folder, ...stated.slice(1)] : [options.images];
  const last = parts.findLastIndex((part) => roleOf(part));
  const endings = parts.slice(0, last < 0 ? undefined : last + 1).map((_, cut) => parts.slice(cut).join('/'));
  const inOrder = entry.startsWith('../') && base === undefined ? [entry.slice(3), ...endings] : endings;
  const isList = /\.txt$/i.test(entry);
  for (const [i, ending] of inOrder.entries()) {
    if (i > 0 && isAbsolute(ending)) continue;
    const found = bases
      .map((start) => (isList ? files.file(start, ending) : files.folder(start, ending)))
      .find((path) => path !== undefined);
    if (found !== undefined) return found;
  }
  return undefined;
}

async function picturesAt(reading: Reading, path: string, split: string): Promise<string[]> {
  if (!/\.txt$/i.test(path))
    return reading.files
      .below(path)
      .filter(isPicturePath)
      .map((inner) => `${path}/${inner}`);
  const listed = (await reading.parse(path, linesOf)).filter(Boolean).map(listedPath);
  if (listed.length === 0) return [];
  return locatePictures({ root: parentOf(path), paths: [] }, reading, { path, split }, listed).flatMap(
    (found) => found ?? [],
  );
}

/** Exports often name a test split that they do not have, which is left out. */
export function picturesOfSplits(
  reading: Reading,
  yaml: string,
  config: YoloConfig,
): { name: string; pictures(): Promise<string[]> }[] {
  const all = Array.from(config.splits ?? [], ([name, entries]) => {
    const paths = entries.map((entry) => resolve(reading, yaml, config, entry));
    const missing = entries.find((_, i) => paths[i] === undefined);
    const fault =
      missing &&
      `${reading.files.quoted(yaml)} has the split ${quote(name)} in ${quote(missing)}, which is missing.`;
    return { name, paths, fault };
  });
  return all.flatMap(({ name, paths, fault }) => {
    if (fault && roleOf(name) === 'test' && paths.length === 1 && all.some((split) => !split.fault)) {
      reading.findings.notes.add(fault);
      return [];
    }
    const pictures = async (): Promise<string[]> => {
      if (fault)
        throw new InputError(`${fault} Correct its 'path', or name the dataset's folder with --images.`);
      return (await Promise.all(paths.map((path) => picturesAt(reading, path!, name)))).flat();
    };
    return [{ name, pictures }];
  });
}
