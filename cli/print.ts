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

/** Tells the user of a guess, beside the result. */
export function note(text: string): void {
  console.error(printableLines(text));
}

export function formatType({ type, dims }: TensorType): string {
  return `${type}${formatDims(dims)}`;
}
