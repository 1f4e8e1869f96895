// Backpropagation through time, for Loop, Scan and the recurrent layers.
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { repeat } from '../../../graph/subgraphs.js';
import type { GradientContext } from '../rule.js';
import { reversed, zerosLike } from '../shaping.js';

/** A computation that is repeated. Stacks have time as their first axis. */
export interface Recurrence {
  /** An int64 list of one. */
  steps: Value;
  /** The states before the first step. */
  initial: readonly Value[];
  /** Stacks, of which each step reads one item. */
  sequences: readonly Value[];
  /** Gives the next states, and then the step's outputs. */
  step: (body: GraphBuilder, time: Value, states: Value[], items: Value[]) => Value[];
}

/** The stack of each state, as it was before each step. */
export function recordStates(g: GraphBuilder, { steps, initial, sequences, step }: Recurrence): Value[] {
  if (initial.length === 0) return [];
  return repeat(g, steps, initial, (body, time, states) => {
    const items = sequences.map((stack) => body.gather(stack, time));
    return [...step(body, time, states, items).slice(0, states.length), ...states];
  }).slice(initial.length);
}

export interface Unrolled extends Recurrence {
  /** As `recordStates` gives it. */
  history: readonly Value[];
  /** What every step reads, and needs a gradient. */
  shared: readonly Value[];
  /** The gradients of the last states, and then of the stacked outputs. */
  arriving: readonly (Value | undefined)[];
  /** Adds what reaches the states by way of the items, where those were computed from the history. */
  feedback?: (body: GraphBuilder, dStates: Value[], dItems: Value[]) => Value[];
}

/** Runs each step again, the last first, and differentiates it. */
export function backThroughTime(
  { g, pullback }: Pick<GradientContext, 'g' | 'pullback'>,
  { steps, initial, sequences, step, history, shared, arriving, feedback }: Unrolled,
): Record<'initial' | 'sequences' | 'shared', Value[]> {
  const count = initial.length;
  const last = g.sub(g.reshape(steps, []), 1);
  const start = [
    ...initial.map((x, i) => arriving[i] ?? zerosLike(g, x)),
    ...shared.map((x) => zerosLike(g, x)),
  ];
  const results = repeat(g, steps, start, (body, done, carried) => {
    const time = body.sub(last, done);
    const now = (stack: Value): Value => body.gather(stack, time);
    const [states, items] = [history.map(now), sequences.map(now)];
    const seeds = [...carried.slice(0, count), ...arriving.slice(count).map((stack) => stack && now(stack))];
    const parts = pullback(body, [...states, ...items, ...shared], seeds, () =>
      step(body, time, states, items),
    );
    const [dStates, dItems] = [parts.splice(0, count), parts.splice(0, items.length)];
    const sums = parts.map((part, i) => body.add(carried[count + i], part));
    return [...(feedback?.(body, dStates, dItems) ?? dStates), ...sums, ...dItems];
  });
  // After no steps, onnxruntime cannot tell the shape of a stack.
  const inOrder = (stack: Value, like: Value): Value => reversed(g, g.reshape(stack, g.shape(like)), 0);
  return {
    initial: results.slice(0, count),
    shared: results.slice(count, start.length),
    sequences: sequences.map((like, i) => inOrder(results[start.length + i], like)),
  };
}
