import { printable } from '../graph/errors.js';
import type { TensorType } from '../graph/model.js';
import { formatDims } from '../graph/shapes/dims.js';

/** Keeps line breaks, and escapes every other character that could drive a terminal. */
export function printableLines(text: string): string {
  return text.split('\n').map(printable).join('\n');
}

/** Prints `result` as JSON, or else the lines for a person. */
export function print(json: boolean | undefined, result: object, lines: readonly string[]): void {
  console.log(printableLines(json ? JSON.stringify(result, undefined, 2) : lines.join('\n')));
}

export function formatType({ type, dims }: TensorType): string {
  return `${type}${formatDims(dims)}`;
}

/** Aligns the cells in columns. */
export function table(rows: readonly (readonly string[])[], indent: string = ''): string[] {
  const cells = rows.map((row) => row.map(printable));
  const widths = cells[0]?.map((_, i) => cells.reduce((widest, row) => Math.max(widest, row[i].length), 0));
  return cells.map(
    (row) =>
      indent +
      row
        .map((cell, i) => cell.padEnd(widths[i]))
        .join('  ')
        .trimEnd(),
  );
}
