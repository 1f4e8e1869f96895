import { InputError, quote } from '../../graph/errors.js';
import { decodeText, textEncodingOf } from '../../graph/files/encoding.js';
import { fileNameOf, parentOf } from '../files/paths.js';
import type { FileTree } from '../files/tree.js';
import { roleOf } from '../reading/splits.js';

/** What tools call a file with a class on each line. */
export const CLASS_FILE = /^(_?(classes|class_?names|labels|labelmap)\.txt|.+\.names|_darknet\.labels)$/i;

/** A class's name in its one spelling: macOS writes an accent as a character of its own. */
export function className(name: string): string {
  if (!name.includes('\ufffd')) return name.normalize();
  throw new InputError(`The class ${quote(name)} is not valid UTF-8. Save the file in that encoding.`);
}

/** Each name once, sorted; as numbers if all of them are. */
export function sortedClasses(names: Iterable<string>): string[] {
  const classes = [...new Set(names)].sort();
  return classes.every((name) => /^\d+$/.test(name))
    ? classes.sort((a, b) => Number(a) - Number(b))
    : classes;
}

export function labelsByName(classes: readonly string[]): Map<string, number> {
  return new Map(classes.map((name, label) => [name, label]));
}

/** One name on each line. */
export function parseClassNames(bytes: Uint8Array): string[] {
  const encoding = textEncodingOf(bytes);
  const text = encoding && decodeText(bytes, encoding).replace(/^\ufeff|\cZ$/g, '');
  if (text === undefined || text.includes('\ufffd'))
    throw new InputError('This is not text in UTF-8. Save it in that encoding.');
  const names = text
    .trimEnd()
    .split(/\r\n?|\n/)
    .map((line) => className(line.trim()));
  // To skip it would shift every later class.
  if (names.includes(''))
    throw new InputError(`Line ${names.indexOf('') + 1} is empty. Write one class on each line.`);
  return names;
}

/** The nearest file that matches, from `folder` up to the dataset's root. That lies above a folder such as `val/images`. */
export function fileAbove(
  files: FileTree,
  folder: string,
  root: string,
  pattern: RegExp,
): string | undefined {
  const name = fileNameOf(folder);
  const isInner = folder.length > root.length || roleOf(name) || /^(images|labels|masks)$/i.test(name);
  return (
    files.matching(folder, pattern).at(0) ??
    (isInner ? fileAbove(files, parentOf(folder), root, pattern) : undefined)
  );
}
