import { InputError, printable, quote } from './errors.js';

/** What an option may hold, and how to say so. */
export interface Check {
  expected: string;
  accepts(value: unknown): boolean;
  required?: boolean;
}

function numberCheck(expected: string, test: (value: number) => boolean): Check {
  return { expected, accepts: (value) => typeof value === 'number' && Number.isFinite(value) && test(value) };
}

export const NUMBER = numberCheck('a finite number', () => true);
export const NON_NEGATIVE = numberCheck('a number, at least 0', (value) => value >= 0);
export const POSITIVE = numberCheck('a number above 0', (value) => value > 0);
export const FRACTION = numberCheck('a number from 0 to below 1', (value) => value >= 0 && value < 1);
export const INTEGER = numberCheck('an integer', Number.isSafeInteger);
export const COUNT = numberCheck('an integer, at least 0', (n) => Number.isSafeInteger(n) && n >= 0);
export const POSITIVE_COUNT = numberCheck('an integer above 0', (n) => Number.isSafeInteger(n) && n > 0);
export const BOOLEAN: Check = { expected: 'true or false', accepts: (value) => typeof value === 'boolean' };
export const NAME: Check = {
  expected: 'a name',
  accepts: (value) => typeof value === 'string' && value !== '',
};
export const OBJECT: Check = {
  expected: 'an object',
  accepts: (value) => typeof value === 'object' && value !== null && !Array.isArray(value),
};
export const FUNCTION: Check = { expected: 'a function', accepts: (value) => typeof value === 'function' };
/** For an option that the code which uses it checks. */
export const ANYTHING: Check = { expected: 'given', accepts: () => true };

export function required(check: Check): Check {
  return { ...check, required: true };
}

export function oneOf(choices: readonly string[]): Check {
  return { expected: `one of ${choices.join(', ')}`, accepts: (value) => choices.includes(value as string) };
}

export function listOf({ expected, accepts }: Check): Check {
  return {
    expected: `a list, each entry ${expected}`,
    accepts: (value) => Array.isArray(value) && value.every(accepts),
  };
}

function describe(value: unknown): string {
  if (typeof value === 'string') return quote(value);
  if (Array.isArray(value)) return `[${value.slice(0, 8).map(describe).join(', ')}]`;
  return OBJECT.accepts(value) ? 'an object' : printable(String(value));
}

export function checkValue(label: string, value: unknown, check: Check): void {
  if (value === undefined ? check.required : !check.accepts(value)) {
    throw new InputError(`${label} must be ${check.expected}, not ${describe(value)}.`);
  }
}

/** Refuses unknown keys too: a misspelt option would otherwise train quietly with the default. */
export function checkOptions(label: string, options: unknown, checks: Record<string, Check>): void {
  checkValue(label, options, required(OBJECT));
  const given = new Map(Object.entries(withoutUndefined(options as object)));
  for (const key of given.keys()) {
    if (Object.hasOwn(checks, key)) continue;
    throw new InputError(`${label} has no option ${quote(key)}. It takes ${Object.keys(checks).join(', ')}.`);
  }
  for (const [key, check] of Object.entries(checks)) checkValue(`${label}.${key}`, given.get(key), check);
}

/** Checks that `options.type` is a key of `table`. */
export function checkType(label: string, options: unknown, table: object): void {
  checkValue(label, options, required(OBJECT));
  checkValue(`${label}.type`, (options as { type?: unknown }).type, required(oneOf(Object.keys(table))));
}

const LONGEST_LIST = 12;

/** Names from a user's file, ready for a message. */
export function quoteAll(names: Iterable<string>): string {
  const all = [...names];
  if (all.length === 0) return '(none)';
  const rest = all.length > LONGEST_LIST ? ` and ${all.length - LONGEST_LIST} more` : '';
  return all.slice(0, LONGEST_LIST).map(quote).join(', ') + rest;
}

/** So that an option given as undefined keeps its default. */
export function withoutUndefined<T extends object>(options: T): T {
  return Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined)) as T;
}
