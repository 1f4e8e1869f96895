import Papa from 'papaparse';
import { InputError } from '../errors.js';
import { textOf } from './encoding.js';

export interface CsvRow {
  /** As a spreadsheet counts them, from 1. */
  line: number;
  /** Without the spaces around them. */
  cells: string[];
}

/** The rows that hold anything. With `most`, the first ones of a text that may be cut short. */
export function readCsv(file: string | Uint8Array, delimiter: string, most?: number): CsvRow[] {
  const text = textOf(file)
    .replace(/\r\n?/g, '\n')
    .replace(/^\ufeff|\cZ$/g, '');
  // People put a space before a quoted cell, where the standard has none.
  const tight = delimiter === '\t' ? text : text.replaceAll(`${delimiter} "`, `${delimiter}"`);
  const { data, errors } = Papa.parse<string[]>(tight, { delimiter, newline: '\n', preview: most });
  if (errors.length > 0 && most === undefined)
    throw new InputError(
      `Line ${(errors[0].row ?? 0) + 1} has a quotation mark that is not closed, or not doubled.`,
    );
  return data
    .map((cells, index) => ({ line: index + 1, cells: cells.map((cell) => cell.trim()) }))
    .filter(({ cells }) => cells.some(Boolean));
}
