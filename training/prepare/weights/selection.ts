// The two ways to overrule a guess about a weight.
import { InputError, quote } from '../../../graph/errors.js';
import { listOf, NAME, quoteAll } from '../../../graph/option-checks.js';

/** Exact names, or patterns. */
export type Selection = readonly (string | RegExp)[];

export const SELECTION = listOf({
  expected: 'a name or a RegExp',
  accepts: (entry) => NAME.accepts(entry) || entry instanceof RegExp,
});

/** What the run that is being resumed decided, as its checkpoint shows. It stands in for every guess. */
export interface Precedent {
  stores(weight: string): boolean;
  trains(weight: string): boolean;
}

function fits(name: string, entry: Selection[number]): boolean {
  return typeof entry === 'string' ? name === entry : name.search(entry) >= 0;
}

export function isSelected(name: string, selection: Selection = []): boolean {
  return selection.some((entry) => fits(name, entry));
}

/** A name may be any of `weights`. A pattern picks from the first of `pools` in which it finds something. */
export function select(
  option: string,
  selection: Selection = [],
  weights: readonly string[],
  pools: readonly (readonly string[])[] = [weights],
  aliasesOf: (weight: string) => readonly string[] = () => [],
): string[] {
  return selection.flatMap((entry) => {
    const searched = typeof entry === 'string' ? [weights] : pools;
    const found = searched
      .map((pool) => pool.filter((name) => [name, ...aliasesOf(name)].some((one) => fits(one, entry))))
      .find(({ length }) => length > 0);
    if (found) return found;
    throw new InputError(
      `${option}: ${quote(String(entry))} matches none of the weights ${quoteAll(searched.at(-1)!)}.`,
    );
  });
}
