import { toAttributes } from '../../graph/attributes.js';
import { definedNames } from '../../graph/edit.js';
import type { Graph, Model, Node } from '../../graph/model.js';
import { NamePool } from '../../graph/name-pool.js';
import { DATA_TYPES, isFloat, type DataType } from '../../graph/tensor/data-type.js';
import type { TensorData } from '../../graph/tensor/tensor.js';

export function weightsOf({ graph }: Model): Map<string, TensorData> {
  return new Map([...graph.initializers].filter(([, { type }]) => isFloat(type)));
}

/** float16 drops small updates, so such a weight trains as float32 and is rounded where it is used. */
export function masterType(type: DataType): DataType {
  return type === 'float16' ? 'float32' : type;
}

/** Turns the initializers of these names into inputs of their master type. Gives each one's input. */
export function liftWeights(graph: Graph, names: readonly string[]): Map<string, string> {
  const pool = new NamePool();
  pool.reserve(definedNames(graph));
  const inputs = new Map<string, string>();
  const casts: Node[] = [];
  for (const name of names) {
    const { type, dims } = graph.initializers.get(name)!;
    const input = type === masterType(type) ? name : pool.claim(`${name}/master`);
    graph.initializers.delete(name);
    graph.inputs.push({ name: input, type: masterType(type), dims });
    inputs.set(name, input);
    if (input === name) continue;
    const attributes = toAttributes({ to: DATA_TYPES[type].code });
    casts.push({ name: input, opType: 'Cast', domain: '', inputs: [input], outputs: [name], attributes });
  }
  graph.nodes = [...casts, ...graph.nodes];
  return inputs;
}
