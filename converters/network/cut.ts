// Cutting a network at its inner tensors. A name means its last value, and `NAME#k` its k-th.
import { printable } from '../../graph/errors.js';
import { tensorsInArguments } from '../lowerings/arguments.js';
import { operatorsFor, readsOf, sourcesOf, unreadTensors, writesOf } from './dataflow.js';
import type { Network, Operator } from './operator.js';

const NUMBERED = /^(.+)#\d+$/s;

/** Gives each value of `names` but the last a name of its own. */
export function numberValues(operators: readonly Operator[], names: ReadonlySet<string>): Operator[] {
  const totals = new Map<string, number>();
  for (const name of operators.flatMap(({ outputs }) => outputs))
    if (name && names.has(name)) totals.set(name, (totals.get(name) ?? 0) + 1);
  const written = new Map<string, number>();
  const current = (name: string): string => {
    const count = written.get(name);
    return count && count < totals.get(name)! ? `${name}#${count}` : name;
  };
  return operators.map((operator) => {
    const inputs = operator.inputs.map(current);
    const args = new Map(operator.args);
    for (const name of tensorsInArguments(operator).filter((read) => current(read) !== read))
      for (const [key, value] of args) if (value === name) args.set(key, current(name));
    for (const name of operator.outputs)
      if (totals.has(name)) written.set(name, (written.get(name) ?? 0) + 1);
    return { ...operator, inputs, args, outputs: operator.outputs.map(current) };
  });
}

/** The network in which those of `inputs` that it computed are fed instead, and `outputs` can be named. */
export function cutNetwork(
  network: Network,
  inputs: readonly string[],
  outputs: readonly string[] = [],
): Network {
  const computed = new Set(network.operators.flatMap((operator) => operator.outputs));
  const fed = sourcesOf(network.operators);
  const stemOf = (name: string): string[] =>
    computed.has(name) ? [] : (NUMBERED.exec(name)?.slice(1) ?? []);
  const inner = inputs.filter((name) => computed.has(name) && !fed.has(name));
  const overwritten = new Set([...inner, ...[...inputs, ...outputs].flatMap(stemOf)]);
  if (overwritten.size === 0) return network;
  const cuts = new Set([...inner, ...inputs.filter((name) => stemOf(name).length > 0)]);
  const own = network.outputs.length > 0 ? network.outputs : unreadTensors(network.operators);
  return {
    ...network,
    outputs: own.filter((name) => !cuts.has(name)),
    operators: numberValues(network.operators, overwritten).map((operator) => ({
      ...operator,
      outputs: operator.outputs.map((name) => (cuts.has(name) ? `${name}#cut` : name)),
    })),
  };
}

const MOST_NAMES = 8;

function flags(names: readonly string[], flag: (name: string) => string): string {
  return [...new Set(names)].map((name) => flag(printable(name))).join(' ');
}

export function outputFlags(names: readonly string[]): string {
  return flags(names, (name) => `--outputs ${name}`);
}

/** How to convert what lies on either side of an operator. `before` are the computed tensors that it reads. */
export function howToCut(
  label: string,
  before: readonly string[],
  after: readonly string[],
): string | undefined {
  const sides = [
    before.length > 0 && `what comes before it with ${outputFlags(before.slice(0, MOST_NAMES))}`,
    after.length > 0 &&
      `what follows it with ${flags(after.slice(0, MOST_NAMES), (name) => `--input ${name}=TYPE:DIMS`)}`,
  ].filter(Boolean);
  return sides.length > 0 ? `To leave out ${label}, convert ${sides.join(', or ')}.` : undefined;
}

/** The outputs of all that `outputs` need and that does not depend on a `refused` operator. Names must be unique. */
export function outputsOfTheRest(
  operators: readonly Operator[],
  refused: ReadonlySet<Operator>,
  outputs: readonly string[],
): string[] {
  const needed = operatorsFor(operators, outputs);
  const lost = new Set<string>();
  // A layer is lost whole, so that none of its inner tensors is offered.
  const lostParts = new Set<object>();
  for (const operator of needed) {
    if (!refused.has(operator) && !readsOf(operator).some((name) => lost.has(name))) continue;
    for (const name of writesOf(operator)) lost.add(name);
    lostParts.add(operator.layer ?? operator);
  }
  const isLost = (operator: Operator): boolean => lostParts.has(operator.layer ?? operator);
  const wanted = new Set([...outputs, ...needed.filter(isLost).flatMap(readsOf)]);
  return needed
    .filter((operator) => !isLost(operator))
    .flatMap(writesOf)
    .filter((name) => wanted.has(name));
}
