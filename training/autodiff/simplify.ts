import type { GraphBuilder } from '../../graph/builder.js';
import { producersOf, readsOf } from '../../graph/edit.js';
import type { Graph, Node, Value } from '../../graph/model.js';
import { sameDims } from '../../graph/shapes/dims.js';
import { toNumbers } from '../../graph/tensor/tensor.js';

/**
 * Rules read as plain maths, so they multiply by seeds of 1 and by expanded sums. This rewires `nodes` around
 * such passes over memory, and gives the function that finds what stands for a tensor afterwards.
 */
export function skipNeedlessProducts(g: GraphBuilder, nodes: readonly Node[]): (value: Value) => Value {
  const producers = producersOf(g.graph);
  const replacements = new Map<string, string>();
  const current = (name: string): string => replacements.get(name) ?? name;
  const unexpanded = (name: string): string => {
    const producer = producers.get(name);
    return producer?.opType === 'Expand' ? producer.inputs[0] : name;
  };
  // An initializer may be trained, so only a Constant node counts.
  const isOne = (name: string): boolean => {
    const constant = producers.has(name) ? g.constantOf(g.value(name)) : undefined;
    return constant?.dims.length === 0 && toNumbers(constant)[0] === 1;
  };

  for (const node of nodes) {
    node.inputs = node.inputs.map(current);
    if (node.opType !== 'Mul' && node.opType !== 'Div') continue;
    const { name, dims } = g.value(node.outputs[0]);
    for (const i of [0, 1]) {
      const other = node.inputs[1 - i];
      if (sameDims(g.value(other).dims, dims)) node.inputs[i] = unexpanded(node.inputs[i]);
      if (isOne(node.inputs[i]) && (node.opType === 'Mul' || i === 1)) replacements.set(name, other);
    }
  }
  return (value) => ({ ...value, name: current(value.name) });
}

/** Moves `node`, with what it needs, into the place of `replaced`. Undefined when it needs `replaced` itself. */
function hoisted(nodes: readonly Node[], node: Node, replaced: Node): Node[] | undefined {
  const place = nodes.indexOf(replaced);
  const later = nodes.slice(place + 1);
  const needed = new Set(node.outputs);
  const moved = new Set<Node>();
  for (const candidate of later.toReversed()) {
    if (!candidate.outputs.some((name) => needed.has(name))) continue;
    moved.add(candidate);
    for (const name of readsOf(candidate)) needed.add(name);
  }
  if (replaced.outputs.some((name) => needed.has(name))) return undefined;
  return [...nodes.slice(0, place), ...[...moved].reverse(), ...later.filter((other) => !moved.has(other))];
}

/** Lets each gradient node that also gives a forward node's result take that node's place, where it can. */
export function dropRecomputed(graph: Graph, recomputed: ReadonlyMap<Node, string>): void {
  const producers = producersOf(graph);
  for (const [forward, twin] of recomputed) {
    const node = producers.get(twin)!;
    const nodes = hoisted(graph.nodes, node, forward);
    if (!nodes) continue;
    node.outputs = node.outputs.map((name) => (name === twin ? forward.outputs[0] : name));
    graph.nodes = nodes;
  }
}
