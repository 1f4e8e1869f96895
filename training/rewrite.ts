import { builderFor } from '../custom-ops/definitions/index.js';
import type { GraphBuilder } from '../graph/builder.js';
import { definedNames, renameTensors } from '../graph/edit.js';
import type { Graph, Model, Node, Value } from '../graph/model.js';
import { NamePool } from '../graph/name-pool.js';

/** A model whose graph can be edited without touching the original. Tensor data is shared. */
export function copyModel(model: Model): Model {
  const { graph } = model;
  return {
    ...model,
    opsets: new Map(model.opsets),
    metadata: new Map(model.metadata),
    graph: {
      ...graph,
      nodes: graph.nodes.map((node) => ({ ...node })),
      inputs: [...graph.inputs],
      outputs: [...graph.outputs],
      valueInfo: [...graph.valueInfo],
      initializers: new Map(graph.initializers),
    },
  };
}

/** Builds what stands for the node's outputs, or gives undefined to keep the node. */
export type Rewrite = (g: GraphBuilder, node: Node) => Value[] | undefined;

/** Replaces nodes in place. Every tensor keeps its name. */
export function rewriteNodes(graph: Graph, rewrite: Rewrite): void {
  const { nodes } = graph;
  const originals = new Set(definedNames(graph));
  graph.nodes = [];
  const g = builderFor(graph);
  g.names.reserve(originals);
  const renames = new Map<string, string>();
  const bridges = new Set<Node>();

  for (const node of nodes) {
    const results = g.scope(node.name, () => rewrite(g, node));
    if (!results) g.append(node);
    results?.forEach((result, index) => {
      const name = node.outputs[index];
      if (!name) return;
      // Later nodes read the old name. Where the result is new, it takes that name at the end.
      g.op('Identity', [result], {}, { outputs: [name], name: `${node.name}/Identity` });
      if (originals.has(result.name) || renames.has(result.name) || g.constantOf(result)) return;
      renames.set(result.name, name);
      bridges.add(graph.nodes.at(-1)!);
    });
  }
  graph.nodes = graph.nodes.filter((node) => !bridges.has(node));
  renameTensors(graph, renames);
  graph.valueInfo = [...new Map(graph.valueInfo.map((value) => [value.name, value])).values()];
  nameNodesUniquely(graph);
}

/** A new node may have taken the name of one that came later, and onnxruntime refuses twins. */
function nameNodesUniquely({ nodes }: Graph): void {
  const names = new NamePool();
  for (const node of nodes) node.name &&= names.claim(node.name);
}
