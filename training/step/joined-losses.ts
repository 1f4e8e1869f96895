import type { GraphBuilder } from '../../graph/builder.js';
import { producersOf } from '../../graph/edit.js';
import { STOP_GRADIENT } from '../../graph/metadata/training-info.js';
import type { Node, Value } from '../../graph/model.js';
import { averageOverRanks } from './buckets.js';
import { traceCount } from './divisors.js';

const LINEAR_IN_ALL = new Set(['Add', 'Sub', 'Sum']);
const LINEAR_IN_FIRST = new Set([
  'Identity',
  'Cast',
  'Neg',
  'Div',
  'Reshape',
  'Squeeze',
  'Unsqueeze',
  'ReduceSum',
  'ReduceMean',
]);

function isSingle({ dims }: Value): boolean {
  return dims?.every((size) => size === 1) ?? false;
}

/** The inputs through which a factor on them reaches the output unchanged. */
function linearInputs(g: GraphBuilder, { opType, domain, inputs }: Node): string[] {
  if (domain) return [];
  if (LINEAR_IN_ALL.has(opType)) return inputs;
  if (LINEAR_IN_FIRST.has(opType)) return [inputs[0]];
  const varying = inputs.filter((name) => opType === 'Mul' && !g.constantOf(g.value(name)));
  return varying.length === 1 ? varying : [];
}

/** The normalised losses that `losses` add up, each with its count, and the nodes that add them up. */
function findTerms(
  g: GraphBuilder,
  losses: readonly Value[],
): { counts: Map<string, Value>; tail: Set<Node> } {
  const producers = producersOf(g.graph);
  const counts = new Map<string, Value>();
  const tail = new Set<Node>();
  const visit = (name: string): boolean => {
    const node = producers.get(name);
    if (!node || node.doc === STOP_GRADIENT || !isSingle(g.value(name))) return false;
    if (tail.has(node) || counts.has(name)) return true;
    if (linearInputs(g, node).filter(visit).length > 0) {
      tail.add(node);
      return true;
    }
    const count = traceCount(g, node, producers);
    if (count) counts.set(name, count);
    return count !== undefined;
  };
  for (const { name } of losses) visit(name);
  return { counts, tail };
}

/**
 * Each rank divides a loss by its own count of samples or positives, so a plain mean over ranks is not the loss
 * of the joined batch. This weighs every such term by its rank's share of the count, after which it is.
 */
export function joinedLosses(g: GraphBuilder, losses: readonly Value[], ranks: number): Value[] {
  const { counts, tail } = findTerms(g, losses);
  const means = averageOverRanks(g, [...counts.values()]);
  const weighed = new Map<string, Value>();
  [...counts].forEach(([name, count], index) => {
    const term = g.value(name);
    const share = g.div(g.max(count, 1), g.max(means[index], 1 / ranks));
    const fixed = g.stopGradient(g.cast(share, term.type));
    weighed.set(name, g.mul(term, fixed));
  });
  const latest = (name: string): Value => weighed.get(name) ?? g.value(name);
  for (const { opType, inputs, attributes, outputs } of tail) {
    weighed.set(outputs[0], g.op(opType, inputs.filter(Boolean).map(latest), attributes));
  }
  return losses.map(({ name }) => latest(name));
}
