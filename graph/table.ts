import { printable } from './errors.js';

/** One long name does not push every other row aside. */
const WIDEST_PADDING = 40;

/** Aligns the cells in columns. Nothing in them can drive a terminal. */
export function table(rows: readonly (readonly string[])[], indent: string = ''): string[] {
  const cells = rows.map((row) => row.map(printable));
  const widths: number[] = [];
  for (const row of cells)
    row.forEach((cell, i) => (widths[i] = Math.min(Math.max(widths[i] ?? 0, cell.length), WIDEST_PADDING)));
  return cells.map((row) => (indent + row.map((cell, i) => cell.padEnd(widths[i])).join('  ')).trimEnd());
}
