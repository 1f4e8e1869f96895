import { definedNames, prune } from '../../../graph/edit.js';
import { InputError, quote } from '../../../graph/errors.js';
import type { Graph, TensorType, Value } from '../../../graph/model.js';
import { NamePool } from '../../../graph/name-pool.js';

/** An inner tensor becomes an input, and its node's output goes unread. */
function describeInputs(graph: Graph, given: ReadonlyMap<string, Partial<TensorType>>): void {
  const fed = graph.inputs.map(({ name }) => name);
  const computed = new Set(graph.nodes.flatMap(({ outputs }) => outputs));
  const inner = [...given.keys()].filter((name) => !fed.includes(name));
  const unknown = inner.find((name) => !computed.has(name));
  if (unknown !== undefined)
    throw new InputError(
      `The graph has no input ${quote(unknown)}. Its inputs are ${fed.map(quote).join(', ')}.`,
    );
  const names = new NamePool();
  names.reserve(definedNames(graph));
  for (const node of graph.nodes)
    node.outputs = node.outputs.map((name) => (inner.includes(name) ? names.claim(name) : name));
  graph.inputs = [...graph.inputs, ...inner.map((name): Value => ({ name, type: 'float32' }))].map(
    ({ name, type, dims }) => ({
      name,
      type: given.get(name)?.type ?? type,
      dims: given.get(name)?.dims ?? dims,
    }),
  );
  // The sizes that the file declares followed from the inputs that it was exported with. Its ranks still hold.
  graph.valueInfo = [];
  graph.outputs = graph.outputs
    .filter(({ name }) => !inner.includes(name))
    .map(({ name, type, dims }) => ({ name, type, dims: dims?.map(() => null) }));
}

/** Keeps what lies between the inputs and the outputs, so that the rest need not be supported. Gives the outputs. */
export function cutGraph(
  graph: Graph,
  inputs: ReadonlyMap<string, Partial<TensorType>>,
  requested?: readonly string[],
): Set<string> {
  if (inputs.size > 0) describeInputs(graph, inputs);
  const declared = graph.outputs;
  const outputs = requested ?? declared.map(({ name }) => name);
  const defined = new Set(definedNames(graph));
  const unknown = outputs.find((name) => !defined.has(name));
  if (unknown !== undefined) throw new InputError(`No node computes the output ${quote(unknown)}.`);
  if (outputs.length === 0) throw new InputError('The list of outputs is empty.');
  graph.outputs = outputs.map((name) => ({ name, type: 'float32' }));
  prune(graph);
  graph.outputs = declared.filter(({ name }) => outputs.includes(name));
  return new Set(outputs);
}
