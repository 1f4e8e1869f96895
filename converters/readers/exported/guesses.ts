// What an export lost comes from the user, from shapes, or from a guess that is reported.
import { InputError, printable, quote } from '../../../graph/errors.js';
import type { Node } from '../../../graph/model.js';
import type { ArgumentValue } from '../../network/operator.js';

/** By the type or the name of a node, then by argument. */
export type Assumptions = ReadonlyMap<string, ReadonlyMap<string, ArgumentValue>>;

export type Arguments = Readonly<Record<string, ArgumentValue>>;

export interface Guess {
  node: Node;
  /** Dragon's name for the operator. */
  type: string;
  /** A clause: what was lost, and what was taken for it. */
  doubt: string;
  /** Arguments that would overrule it. */
  instead: Arguments;
}

export function formatArguments(args: Arguments): string[] {
  return Object.entries(args).map(([name, value]) => `${name}=${value}`);
}

/** The user's assumptions, and which of them have found a node. */
export class Assumed {
  private readonly used = new Set<string>();

  constructor(private readonly given: Assumptions) {}

  /** A node's own name wins over its type. Only `names` are taken, if given. */
  take({ name, opType }: Node, type: string, names?: readonly string[]): Arguments {
    const entries = [opType, type, name].flatMap((key) =>
      Array.from(this.given.get(key) ?? [], (entry) => [key, entry] as const).filter(
        ([, [argument]]) => !names || names.includes(argument),
      ),
    );
    for (const [key, [argument]] of entries) this.used.add(`${key}.${argument}`);
    return Object.fromEntries(entries.map(([, entry]) => entry));
  }

  throwIfUnused(): void {
    const all = [...this.given].flatMap(([key, args]) => Array.from(args.keys(), (name) => `${key}.${name}`));
    const unused = all.find((name) => !this.used.has(name));
    if (unused === undefined) return;
    throw new InputError(
      `No node of the export lost ${quote(unused)}. Convert without it: the report lists what can be assumed.`,
    );
  }
}

/** One sentence for each guess, however many nodes it concerns. */
export function describeGuesses(guesses: readonly Guess[]): string[] {
  const groups = new Map<string, Guess[]>();
  for (const guess of guesses) {
    const key = `${guess.type} ${guess.doubt}`;
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key)!.push(guess);
  }
  return Array.from(groups.values(), ([{ node, type, doubt, instead }, ...others]) => {
    const subject = `${printable(type)} ${quote(node.name)}${others.length > 0 ? ` and ${others.length} more` : ''}`;
    const target = printable(others.length > 0 || !node.name ? type : node.name);
    const flags = formatArguments(instead).map((argument) => `--assume ${target}.${argument}`);
    return `${subject}: ${doubt}. To overrule: ${flags.join(' ')}`;
  });
}
