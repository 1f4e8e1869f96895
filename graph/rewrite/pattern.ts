import type { Node } from '../model.js';
import { operatorKey } from '../shapes/rule.js';

/**
 * A node and its neighbours. `op` lists operators as `operatorKey` gives them, parted by spaces; `*` is any.
 * A string stands for `{ op }`.
 */
export type Pattern =
  | string
  | {
      op: string;
      /** The nodes whose first outputs are its inputs, by position. */
      inputs?: readonly (Pattern | undefined)[];
      /** All that reads its first output, in any order. The graph's caller does not read it. */
      readers?: readonly Pattern[];
    };

export interface Neighbours {
  producerOf(tensor: string): Node | undefined;
  /** One entry for each read. Undefined is a reader that no pattern may take. */
  readersOf(tensor: string): readonly (Node | undefined)[];
}

export const ANY = '*';

export function operatorsOf(pattern: Pattern): string[] {
  return (typeof pattern === 'string' ? pattern : pattern.op).split(' ');
}

/** The nodes that fit, in the order in which the pattern names them: itself, its inputs, its readers. */
export function matchPattern(
  pattern: Pattern,
  node: Node | undefined,
  around: Neighbours,
): Node[] | undefined {
  if (!node || !operatorsOf(pattern).some((op) => op === ANY || op === operatorKey(node))) return undefined;
  if (typeof pattern === 'string') return [node];
  const parts = (pattern.inputs ?? []).map((input, i) => {
    if (!input) return [];
    return node.inputs[i] ? matchPattern(input, around.producerOf(node.inputs[i]), around) : undefined;
  });
  if (pattern.readers) parts.push(matchReaders(pattern.readers, around.readersOf(node.outputs[0]), around));
  return parts.every((part) => part !== undefined) ? [node, ...parts.flat()] : undefined;
}

function matchReaders(
  patterns: readonly Pattern[],
  readers: readonly (Node | undefined)[],
  around: Neighbours,
): Node[] | undefined {
  if (patterns.length !== readers.length) return undefined;
  if (patterns.length === 0) return [];
  for (const [i, reader] of readers.entries()) {
    const first = matchPattern(patterns[0], reader, around);
    const rest = first && matchReaders(patterns.slice(1), readers.toSpliced(i, 1), around);
    if (rest) return [...first, ...rest];
  }
  return undefined;
}
