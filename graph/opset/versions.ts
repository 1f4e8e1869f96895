import { describeNode } from '../attributes.js';
import { InputError } from '../errors.js';
import { OPSET } from '../model.js';
import type { Pattern } from '../rewrite/pattern.js';
import type { Match, Results } from '../rewrite/rule.js';

/** How nodes of some opsets are written in opset 18. */
export interface Upgrade {
  pattern: Pattern;
  /** The first and last version to which it applies. */
  versions: readonly [number, number];
  replace: (match: Match, version: number) => Results | undefined;
}

export function until(last: number, pattern: Pattern, replace: Upgrade['replace']): Upgrade {
  return { pattern, versions: [1, last], replace };
}

export function since(first: number, pattern: Pattern, replace: Upgrade['replace']): Upgrade {
  return { pattern, versions: [first, Infinity], replace };
}

export function tooNew({ node }: Match, version: number): never {
  throw new InputError(
    `${describeNode(node)}, as opset ${version} defines it, has no form in opset ${OPSET}. Export the model with opset ${OPSET}.`,
  );
}
