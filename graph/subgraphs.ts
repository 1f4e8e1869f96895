import type { GraphBuilder } from './builder.js';
import { definedNames, emptyGraph, renameTensors } from './edit.js';
import type { Graph, TensorType, Value } from './model.js';
import { LOOP_COUNTERS } from './shapes/control-flow.js';

/** Adds a copy of a subgraph's nodes to `g`, reading `given` for its inputs, and gives its outputs. */
export function inlineGraph(g: GraphBuilder, graph: Graph, given: readonly Value[] = []): Value[] {
  const { outputs, initializers } = graph;
  const copy = { ...emptyGraph(), nodes: structuredClone(graph.nodes), outputs, initializers };
  const locals = definedNames(copy).filter(Boolean);
  renameTensors(
    copy,
    new Map([
      ...locals.map((name) => [name, g.names.claim(name)] as const),
      ...graph.inputs.map(({ name }, i) => [name, given[i].name] as const),
    ]),
  );
  for (const [name, tensor] of copy.initializers) g.initializer(name, tensor);
  for (const node of copy.nodes) g.append({ ...node, name: node.name && g.nodeNames.claim(node.name) });
  return copy.outputs.map(({ name }) => g.value(name));
}

/**
 * A Loop of `steps` steps. `build` gives the next states, which keep their shapes, and then what to stack.
 * The results are the last states and the stacks.
 */
export function repeat(
  g: GraphBuilder,
  steps: Value,
  initial: readonly Value[],
  build: (body: GraphBuilder, step: Value, states: Value[]) => Value[],
): Value[] {
  const count = g.contentsOf(steps)?.[0] ?? null;
  let types: TensorType[] = [];
  const body = g.subgraph([...LOOP_COUNTERS, ...initial], (inner, [step, going, ...states]) => {
    const results = build(inner, step, states);
    types = results.map(({ type, dims }, i) => initial[i] ?? { type, dims: dims && [count, ...dims] });
    return [going, ...results];
  });
  const inputs = [g.reshape(steps, []), g.scalar(1, 'bool'), ...initial];
  return g.ops('Loop', inputs, { body }, { outputs: types.length, types });
}
