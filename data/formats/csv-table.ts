// The columns of a table of file names and labels.
import { InputError, quote } from '../../graph/errors.js';
import { readCsv, type CsvRow } from '../../graph/files/csv.js';
import { quoteAll } from '../../graph/option-checks.js';
import { listedPath } from '../files/paths.js';
import { PICTURE_EXTENSION } from '../pictures/picture.js';
import { className, sortedClasses } from './class-names.js';

export interface LabelTable {
  classes: string[];
  rows: { file: string; labels: string[]; split?: string }[];
  /** Its heading speaks of one label, and no row has more. */
  isSingle: boolean;
  /** Its headings leave no doubt that it holds labels. */
  isPlain: boolean;
  /** Spaces were taken to part the labels. */
  isSpaced: boolean;
  unread: string[];
}

const DELIMITERS = [',', ';', '\t', '|'];
const FIRST_ROWS = 20;

const FILE_HEADING = /^(image|img|picture|photo|file)?[-_ ]?(file)?[-_ ]?(name|path|id|index)?$/i;
const LABELS_HEADING =
  /(^|[-_ ])(labels?|tags?|class(es)?|categor(y|ies)|genres?|targets?)([-_ ]?(names?|ids?|\d+))?$/i;
const SPLIT_HEADING = /^(split|subset|(data ?)?set|partition)$/i;
const INDEX_HEADING = /^(|id|index|unnamed: \d+|fold|is_valid)$/i;
const [YES, NO] = [/^(1([.,]0*)?(e[-+]?0+)?|true|yes|y|x)$/i, /^(0([.,]0*)?(e[-+]?0+)?|false|no|n|)$/i];

/** Where the file names are. A title may stand above the headings, and there may be no headings. */
function layoutOf(
  text: string,
): { delimiter: string; column: number; headingLine?: number; firstLine: number } | undefined {
  const tries = DELIMITERS.map((delimiter) => ({ delimiter, rows: readCsv(text, delimiter, FIRST_ROWS) }));
  const isFile = (cell: string): boolean => PICTURE_EXTENSION.test(cell) && !/[;\t|]/.test(cell);
  for (const { delimiter, rows } of tries) {
    const first = rows.findIndex(({ cells }) => cells.some(isFile));
    if (first < 0 || rows.every(({ cells }) => cells.length < 2)) continue;
    const column = rows[first].cells.findIndex(isFile);
    const above = rows.slice(0, first).filter(({ cells }) => cells.filter(Boolean).length > 1);
    const heading =
      above.find(({ cells }) => cells[column] && FILE_HEADING.test(cells[column])) ?? above.at(-1);
    return {
      delimiter,
      column,
      headingLine: heading?.line,
      firstLine: heading ? heading.line + 1 : rows[first].line,
    };
  }
  for (const { delimiter, rows } of tries) {
    const isHeading = (cell: string): boolean => cell !== '' && FILE_HEADING.test(cell);
    const heading = rows.find(({ cells }) => cells.filter(Boolean).length > 1 && cells.some(isHeading));
    if (!heading) continue;
    const named = heading.cells.findIndex((cell) => isHeading(cell) && !INDEX_HEADING.test(cell));
    return {
      delimiter,
      column: named < 0 ? heading.cells.findIndex(isHeading) : named,
      headingLine: heading.line,
      firstLine: heading.line + 1,
    };
  }
  return undefined;
}

/** Whether a text, which may be cut short, starts as such a table does. */
export function listsFiles(text: string): boolean {
  return layoutOf(text) !== undefined;
}

function isFlagColumn(rows: readonly CsvRow[], column: number): boolean {
  const values = rows.map(({ cells }) => cells[column]).filter(Boolean);
  return 2 * values.filter((value) => YES.test(value) || NO.test(value)).length >= values.length;
}

function flagsOf({ line, cells }: CsvRow, columns: readonly number[], headings: readonly string[]): string[] {
  return columns.flatMap((column) => {
    const value = cells[column] ?? '';
    if (YES.test(value)) return className(headings[column]);
    if (NO.test(value)) return [];
    throw new InputError(
      `Line ${line} has ${quote(value)} under ${quote(headings[column])}. It must be 0 or 1.`,
    );
  });
}

/** `cat;dog`, `cat|dog`, `cat, dog` or Python's `['cat', 'dog']`; and `cat dog`, if `isSpaced`. */
function labelsIn(cell: string, isSpaced: boolean): string[] {
  const list = /^[[({](.*)[\])}]$/s.exec(cell)?.[1];
  const quoted = list?.match(/"[^"]*"|'[^']*'/g)?.map((item) => item.slice(1, -1));
  return (quoted ?? (list ?? cell).split(isSpaced ? /\s+/ : /[;|,\n]/))
    .map((label) => className(label.trim()))
    .filter(Boolean);
}

/** Labels stand in a list, or each class has a column of 0 and 1. */
export function parseLabelTable(text: string): LabelTable {
  const layout = layoutOf(text);
  if (!layout)
    throw new InputError(
      "This has no column of pictures' names with labels beside it. Head them 'file' and 'labels'.",
    );
  const all = readCsv(text, layout.delimiter);
  const headings = all.find(({ line }) => line === layout.headingLine)?.cells ?? [];
  const rows = all.filter(({ line, cells }) => line >= layout.firstLine && cells.join() !== headings.join());
  if (headings.some((heading) => /^(x_?min|bbox|x1|x_center)$/i.test(heading)))
    throw new InputError('This table holds boxes. Export them as COCO JSON, Pascal VOC or YOLO.');
  const width = rows.reduce(
    (most, { cells }) => Math.max(most, cells.findLastIndex(Boolean) + 1),
    headings.length,
  );
  const splitColumn = headings.findIndex((heading) => SPLIT_HEADING.test(heading));
  const others = [...headings.keys()].filter(
    (column) => column !== layout.column && column !== splitColumn && !INDEX_HEADING.test(headings[column]),
  );
  const named = others.filter((column) => LABELS_HEADING.test(headings[column]));
  const flags = others.filter((column) => isFlagColumn(rows, column));
  const byFlags =
    named.every((column) => flags.includes(column)) && flags.length > (named.length > 0 ? 1 : 0);
  let lists = byFlags ? [] : named.length > 0 ? named : others.length === 1 ? others : [];
  // A column of names and one of their numbers say the same.
  const worded = lists.filter((column) => rows.some(({ cells }) => /\p{L}/u.test(cells[column] ?? '')));
  if (worded.length > 0) lists = worded;
  if (headings.length > 0 && !byFlags && lists.length === 0)
    throw new InputError(
      `It is not clear which of ${quoteAll(headings)} holds the labels. Head that column 'labels'.`,
    );
  // A list that was not quoted runs on into further cells.
  const start = Math.max(headings.findLastIndex(Boolean), layout.column) + 1;
  const further = Array.from({ length: Math.max(width - start, 0) }, (_, i) => start + i);
  const overlong = rows.find(({ cells }) => cells.slice(start).some(Boolean));
  if (headings.length > 0 && overlong && !lists.includes(start - 1))
    throw new InputError(
      `Line ${overlong.line} has more cells than there are headings. Put a list of labels in quotes.`,
    );
  if (headings.length === 0 && further.length > 1 && further.every((column) => isFlagColumn(rows, column)))
    throw new InputError('Its columns of 0 and 1 have no headings. Add a first line that names the classes.');
  const cellsOf = ({ cells }: CsvRow): string[] =>
    [...lists, ...further].flatMap((column) => cells[column] || []);
  const cells = rows.flatMap(cellsOf);
  const speaksOfOne = lists.length === 1 && !/s$/i.test(headings[lists[0]]);
  const isSpaced =
    rows.every((row) => cellsOf(row).length <= 1) &&
    cells.some((cell) => /\s/.test(cell)) &&
    !cells.some((cell) => /[;|,\n]|^\[['"]/.test(cell)) &&
    (!speaksOfOne || cells.every((cell) => /^[\d\s[\]]+$/.test(cell)));
  const read = rows.map((row) => {
    const file = row.cells[layout.column];
    if (!file) throw new InputError(`Line ${row.line} names no picture.`);
    const labels = byFlags
      ? flagsOf(row, flags, headings)
      : cellsOf(row).flatMap((cell) => labelsIn(cell, isSpaced));
    return { file: listedPath(file), labels, split: row.cells[splitColumn] || undefined };
  });
  return {
    classes: byFlags
      ? [...new Set(flags.map((column) => className(headings[column])))]
      : sortedClasses(read.flatMap(({ labels }) => labels)),
    rows: read,
    isSingle: speaksOfOne && read.every(({ labels }) => labels.length === 1),
    isPlain: byFlags ? flags.length > 1 : named.length > 0 || headings.length === 0,
    isSpaced,
    unread: others
      .filter((column) => !(byFlags ? flags : lists).includes(column))
      .map((column) => headings[column]),
  };
}
