import type { GraphBuilder } from '../../../graph/builder.js';
import { definedNames, prune, renameTensors, subgraphsOf } from '../../../graph/edit.js';
import type { Model, Node, Value } from '../../../graph/model.js';
import { operatorKey } from '../../../graph/shapes/rule.js';
import { allReduce, builderFor } from '../../definitions/index.js';
import { LOWERINGS } from './lowerings.js';

export interface Rewritten {
  g: GraphBuilder;
  /** The tensor that now holds each output of the model. */
  sources: Map<string, string>;
}

/**
 * Lowers the nodes that onnxruntime would run on the CPU. It also leaves no Identity or Constant node,
 * since one of those next to a kernel would cost a session. The model's nodes are edited in place.
 */
export function rewriteForWebGpu(model: Model, hasPeers: boolean): Rewritten {
  const { graph } = model;
  const g = builderFor({ ...graph, nodes: [], initializers: new Map(graph.initializers) });
  g.names.reserve(definedNames(graph));
  const aliases = new Map<string, string>();
  const resolve = (name: string): string => aliases.get(name) ?? name;

  for (const node of graph.nodes) {
    node.inputs = node.inputs.map(resolve);
    for (const subgraph of subgraphsOf(node)) renameTensors(subgraph, aliases);
    const result = g.scope(`${node.name || node.outputs[0]}/webgpu`, () => lower(g, node, hasPeers));
    if (result) aliases.set(node.outputs[0], result.name);
    else g.append(node);
  }

  const sources = new Map(graph.outputs.map(({ name }) => [name, resolve(name)]));
  g.graph.outputs = [...sources.values()].map((name) => g.value(name));
  g.graph.nodes = g.graph.nodes.filter((node) => !becomesInitializer(g, node));
  prune(g.graph);
  return { g, sources };
}

function lower(g: GraphBuilder, node: Node, hasPeers: boolean): Value | undefined {
  const key = operatorKey(node);
  if (key === 'Identity' || (key === allReduce.key && !hasPeers)) return g.value(node.inputs[0]);
  if (node.outputs.slice(1).some(Boolean)) return undefined;
  const inputs = node.inputs.map((name) => (name ? g.value(name) : undefined));
  return LOWERINGS.get(key)?.(g, inputs as Value[], node);
}

function becomesInitializer(g: GraphBuilder, node: Node): boolean {
  const constant = operatorKey(node) === 'Constant' && g.constantOf(g.value(node.outputs[0]));
  if (constant) g.graph.initializers.set(node.outputs[0], constant);
  return Boolean(constant);
}
