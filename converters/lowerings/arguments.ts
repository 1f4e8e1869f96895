import { InputError, printable, quote } from '../../graph/errors.js';
import { isDataType, type DataType } from '../../graph/tensor/data-type.js';
import type { ArgumentValue, Operator } from '../network/operator.js';

/** How one argument of an operator is read. */
export interface Argument<T> {
  /** Completes "must be ...". */
  readonly expected: string;
  /** Undefined for a value that does not fit. */
  parse(value: ArgumentValue): T | undefined;
  /** Absent for an argument that must be given. */
  readonly fallback?: { value: T };
  /** Whether `NAME_desc` may name tensors that supply it at run time. */
  readonly described?: boolean;
}

export type Schema = Readonly<Record<string, Argument<unknown>>>;

export type Arguments<S extends Schema> = { [K in keyof S]: S[K] extends Argument<infer T> ? T : never };

/** An argument whose value lies in tensors. */
export class Described {
  constructor(readonly tensors: readonly string[]) {}
}

const DESCRIBED_SUFFIX = '_desc';

/** Dragon writes the largest int32 for an axis or index that was not given. */
const NONE = 2 ** 31 - 1;

/** These steer Dragon's memory use and bookkeeping, or are read by the operator's context. */
const ALWAYS_ALLOWED = new Set(['anchor', 'cache_key', 'copy', 'handle', 'inplace', 'mirror_stage', 'phase']);

function argument<T>(expected: string, parse: Argument<T>['parse'], fallback?: T): Argument<T> {
  return { expected, parse, fallback: fallback === undefined ? undefined : { value: fallback } };
}

function listOf(value: ArgumentValue): readonly (number | string)[] {
  return typeof value === 'object' ? value : [value];
}

function one(value: ArgumentValue): number | string | undefined {
  const list = listOf(value);
  return list.length === 1 ? list[0] : undefined;
}

function numbersIn(value: ArgumentValue, fits: (item: number) => boolean): number[] | undefined {
  const list = listOf(value);
  return list.every((item) => typeof item === 'number' && fits(item)) ? (list as number[]) : undefined;
}

function numberIn(value: ArgumentValue, fits: (item: number) => boolean): number | undefined {
  return listOf(value).length === 1 ? numbersIn(value, fits)?.[0] : undefined;
}

function bounds(least: number, most: number = Infinity): string {
  if (most < Infinity) return ` from ${least} to ${most}`;
  return least > -Infinity ? ` of at least ${least}` : '';
}

export function int(fallback?: number, least: number = -Infinity): Argument<number> {
  const fits = (item: number): boolean => Number.isSafeInteger(item) && item >= least;
  return argument(`an integer${bounds(least)}`, (value) => numberIn(value, fits), fallback);
}

export function ints(fallback?: readonly number[], least: number = -Infinity): Argument<readonly number[]> {
  const fits = (item: number): boolean => Number.isSafeInteger(item) && item >= least;
  return argument(`a list of integers${bounds(least)}`, (value) => numbersIn(value, fits), fallback);
}

export function float(fallback?: number, least = -Infinity, most = Infinity): Argument<number> {
  const fits = (item: number): boolean => item >= least && item <= most;
  return argument(`a number${bounds(least, most)}`, (value) => numberIn(value, fits), fallback);
}

export function floats(fallback?: readonly number[]): Argument<readonly number[]> {
  return argument('a list of numbers', (value) => numbersIn(value, (item) => !Number.isNaN(item)), fallback);
}

/** A list that must be given. */
export function positives(): Argument<readonly number[]> {
  const parse = (value: ArgumentValue): number[] | undefined =>
    listOf(value).length > 0 ? numbersIn(value, (item) => item > 0 && item < Infinity) : undefined;
  return argument('a list of positive numbers', parse);
}

export function flag(fallback: boolean): Argument<boolean> {
  const parse = (value: ArgumentValue): boolean | undefined =>
    numberIn(value, Number.isInteger) === undefined ? undefined : one(value) !== 0;
  return argument('0 or 1', parse, fallback);
}

export function text(fallback?: string): Argument<string> {
  const parse = (value: ArgumentValue): string | undefined =>
    typeof one(value) === 'string' ? String(one(value)) : undefined;
  return argument('a string', parse, fallback);
}

export function choice<const T extends string>(options: readonly T[], fallback?: NoInfer<T>): Argument<T> {
  return argument(
    `one of ${options.join(', ')}`,
    (value) => options.find((option) => option === one(value)),
    fallback,
  );
}

export function dataType(fallback: DataType): Argument<DataType> {
  const parse = (value: ArgumentValue): DataType | undefined =>
    typeof value === 'string' && isDataType(value) ? value : undefined;
  return argument('an element type such as float32', parse, fallback);
}

export function optional<T>(base: Argument<T>): Argument<T | undefined> {
  return { ...base, fallback: { value: undefined } };
}

/** An integer, or null where none was given. */
export function intOrNone(): Argument<number | null> {
  return argument('an integer', (value) => (one(value) === NONE ? null : int().parse(value)), null);
}

export function described<T>(base: Argument<T>): Argument<T | Described> {
  return { ...base, described: true };
}

export const dataFormat = choice(['NCHW', 'NHWC'], 'NCHW');

/** Dragon lets such a name mention the operator's own. */
function namesIn(operator: Operator, value: ArgumentValue | undefined): string[] {
  const owner = String(operator.args.get('handle') ?? operator.name);
  return listOf(value ?? [])
    .filter((name) => typeof name === 'string' && name !== '')
    .map((name) => String(name).replace(/\$\{HANDLE\}|\$NAME/, () => owner));
}

/** The tensors that an operator reads through its arguments. */
export function tensorsInArguments(operator: Operator): string[] {
  let tensors: string[] = [];
  for (const name of operator.args.keys()) {
    if (name.endsWith(DESCRIBED_SUFFIX) || name === 'shape_like' || name === 'shape')
      tensors = tensors.concat(namesIn(operator, operator.args.get(name)));
  }
  return tensors;
}

function readArgument(operator: Operator, name: string, expectation: Argument<unknown>): unknown {
  const tensors = expectation.described ? namesIn(operator, operator.args.get(name + DESCRIBED_SUFFIX)) : [];
  if (tensors.length > 0) return new Described(tensors);
  const given = operator.args.get(name);
  const absent = given === undefined || listOf(given).length === 0;
  if (absent && expectation.fallback) return expectation.fallback.value;
  if (given === undefined) throw new InputError(`it lacks the argument ${quote(name)}`);
  const value = expectation.parse(given);
  if (value !== undefined) return value;
  const shown = printable(JSON.stringify(given).slice(0, 80));
  throw new InputError(`${quote(name)} must be ${expectation.expected}, not ${shown}`);
}

function isKnown(schema: Schema, name: string): boolean {
  // Every Dragon operator takes data_format; those that heed it have it in their schema.
  if (Object.hasOwn(schema, name) || ALWAYS_ALLOWED.has(name) || name === 'data_format') return true;
  const stem = name.slice(0, -DESCRIBED_SUFFIX.length);
  return name.endsWith(DESCRIBED_SUFFIX) && Object.hasOwn(schema, stem) && !!schema[stem].described;
}

/** Reads an operator's arguments, and says all that is wrong with them. */
export function parseArguments<S extends Schema>(
  operator: Operator,
  schema: S,
): { args: Arguments<S>; problems: string[] } {
  const known = Object.keys(schema);
  const problems = [...operator.args.keys()]
    .filter((name) => !isKnown(schema, name))
    .map((name) => `unknown argument ${quote(name)} (it takes ${known.join(', ') || 'none'})`);
  const args: Record<string, unknown> = {};
  for (const name of known) {
    try {
      args[name] = readArgument(operator, name, schema[name]);
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      problems.push(error.message);
    }
  }
  return { args: args as Arguments<S>, problems };
}
