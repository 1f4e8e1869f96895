import { tensorsInArguments } from '../lowerings/arguments.js';
import type { Operator } from './operator.js';

// A Dragon graph is a list of assignments: a name means its latest value, and may be overwritten.

/** The 2019 release writes a cast in place with no input. */
export function withImplicitInputs(operator: Operator): Operator {
  const inPlace = operator.type === 'Cast' && operator.inputs.length === 0;
  return inPlace ? { ...operator, inputs: operator.outputs } : operator;
}

export function readsOf(operator: Operator): string[] {
  return operator.inputs.filter(Boolean).concat(tensorsInArguments(operator));
}

export function writesOf({ outputs }: Operator): string[] {
  return outputs.filter(Boolean);
}

/** The tensors whose last value nothing reads. */
export function unreadTensors(operators: readonly Operator[]): string[] {
  const unread = new Set<string>();
  for (const operator of operators) {
    for (const name of readsOf(operator)) unread.delete(name);
    for (const name of writesOf(operator)) unread.add(name);
  }
  return [...unread];
}

/** The operators that the last values of `outputs` depend on, in order. */
export function operatorsFor(operators: readonly Operator[], outputs: readonly string[]): Operator[] {
  const needed = new Set(outputs);
  return operators
    .toReversed()
    .filter((operator) => {
      const supplied = writesOf(operator).filter((name) => needed.delete(name));
      if (supplied.length > 0) for (const name of readsOf(operator)) needed.add(name);
      return supplied.length > 0;
    })
    .reverse();
}

/** The tensors that are read before anything writes them, each with its first reader. */
export function sourcesOf(operators: readonly Operator[]): Map<string, Operator> {
  const sources = new Map<string, Operator>();
  const written = new Set<string>();
  for (const operator of operators) {
    for (const name of readsOf(operator))
      if (!written.has(name) && !sources.has(name)) sources.set(name, operator);
    for (const name of writesOf(operator)) written.add(name);
  }
  return sources;
}

export function lastWriters(operators: readonly Operator[]): Map<string, Operator> {
  return new Map(
    operators.flatMap((operator) => writesOf(operator).map((name) => [name, operator] as const)),
  );
}
