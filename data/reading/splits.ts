// The parts of a dataset, and which of them is for what.
import { InputError, quote } from '../../graph/errors.js';
import { quoteAll } from '../../graph/option-checks.js';
import type { Dataset } from '../dataset.js';

/** A dataset with no splits has one, with no name. */
export interface Split {
  name?: string;
  read(): Promise<Dataset>;
}

const SPELLINGS = {
  trainval: 'train(?:ing)?[-_+ ]?val(?:id(?:ation)?)?',
  train: 'train(?:ing)?',
  test: 'test(?:ing)?',
  val: 'val(?:id(?:ation|ate)?)?|dev|eval(?:uation)?',
};

export type Role = keyof typeof SPELLINGS;

const PATTERNS = Object.entries(SPELLINGS).map(
  ([role, words]) =>
    [role as Role, new RegExp(`(?<!\\p{L})(?:${words})(?:set|data)?(?!\\p{L})`, 'iu')] as const,
);

/** What a name such as `valid`, `train2017`, `seg_test` or `TrainingSet` says that a split is for. */
export function roleOf(name: string = ''): Role | undefined {
  const words = name.replace(/([a-z])([A-Z])/g, '$1 $2');
  return PATTERNS.find(([, pattern]) => pattern.test(words))?.[0];
}

function namesOf(splits: readonly Split[]): string {
  return quoteAll(splits.map(({ name }) => name ?? ''));
}

/** The split of the first of `roles` that has any. */
function withRole(splits: readonly Split[], roles: readonly Role[]): Split[] {
  const found =
    roles.map((role) => splits.filter(({ name }) => roleOf(name) === role)).find(({ length }) => length) ??
    [];
  const plain = found.filter(({ name }) => /^[a-z]+$/i.test(name!));
  return plain.length === 1 ? plain : found;
}

const PREFERRED = { training: ['train', 'trainval'], evaluation: ['val', 'test'] } as const;

export type Purpose = keyof typeof PREFERRED;

/** The split of that name, in any of its spellings, or else the one for the purpose. */
export function chooseSplit(
  dataset: string,
  splits: readonly Split[],
  purpose: Purpose,
  name?: string,
): Split {
  if (name === undefined) {
    const found = splits.length === 1 ? splits : withRole(splits, PREFERRED[purpose]);
    if (found.length === 1) return found[0];
    throw new InputError(
      `${quote(dataset)} has the splits ${namesOf(splits)}. Pick one for ${purpose} with --split.`,
    );
  }
  const role = /^[a-z]+$/i.test(name) ? roleOf(name) : undefined;
  const exact = splits.filter(
    (split) => split.name?.normalize().toLowerCase() === name.normalize().toLowerCase(),
  );
  const found = exact.length === 0 && role ? withRole(splits, [role]) : exact;
  if (found.length === 1) return found[0];
  const others = splits[0].name === undefined ? 'It has no splits.' : `Its splits are ${namesOf(splits)}.`;
  throw new InputError(`${quote(dataset)} has no split ${quote(name)}. ${others}`);
}

/** Never the test split, whose figures mean nothing once it has picked the weights, nor a part of `training`. */
export function validationSplit(splits: readonly Split[], training: Split): Split | undefined {
  if (['trainval', 'val'].includes(roleOf(training.name) ?? '')) return undefined;
  const found = withRole(splits, ['val']);
  const digitsOf = ({ name = '' }: Split): string => name.replace(/\D/g, '');
  const matching = found.length > 1 ? found.filter((split) => digitsOf(split) === digitsOf(training)) : found;
  return matching.length === 1 ? matching[0] : undefined;
}
