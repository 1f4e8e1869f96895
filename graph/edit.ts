import { STOP_GRADIENT } from './metadata/training-info.js';
import type { Graph, Model, Node, Value } from './model.js';
import { OPSET } from './model.js';

export function emptyGraph(name: string = 'graph'): Graph {
  return { name, nodes: [], inputs: [], outputs: [], initializers: new Map(), valueInfo: [] };
}

export function modelOf(graph: Graph): Model {
  return { graph, opsets: new Map([['', OPSET]]), functions: [], metadata: new Map() };
}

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

// Every pass calls these four for every node, and `flatMap` is several times slower than a loop.

export function subgraphsOf({ attributes }: Node): Graph[] {
  const graphs: Graph[] = [];
  for (const name in attributes) {
    const found = attributes[name];
    if (found.kind === 'graph') graphs.push(found.value);
  }
  return graphs;
}

/** Every node, those inside subgraphs included. */
export function allNodes(nodes: readonly Node[]): Node[] {
  const all: Node[] = [];
  const add = (node: Node): void => {
    all.push(node);
    for (const graph of subgraphsOf(node)) graph.nodes.forEach(add);
  };
  nodes.forEach(add);
  return all;
}

/** The names that a graph gives values to, at its own level. */
export function definedNames({ inputs, initializers, nodes }: Graph): string[] {
  const names = [...inputs.map(({ name }) => name), ...initializers.keys()];
  for (const { outputs } of nodes) names.push(...outputs);
  return names;
}

/** The tensors that a node reads, with those that its subgraphs take from outside. */
export function readsOf(node: Node): string[] {
  const reads = node.inputs.filter(Boolean);
  for (const graph of subgraphsOf(node)) {
    const local = new Set(definedNames(graph));
    for (const name of [...graph.nodes.flatMap(readsOf), ...graph.outputs.map(({ name }) => name)])
      if (name && !local.has(name)) reads.push(name);
  }
  return reads;
}

/** An Identity that does not stop gradients. */
export function isPlainCopy(node: Node): boolean {
  return node.opType === 'Identity' && node.doc !== STOP_GRADIENT;
}

export function producersOf(graph: Graph): Map<string, Node> {
  return new Map(
    graph.nodes.flatMap((node) => node.outputs.filter(Boolean).map((name) => [name, node] as const)),
  );
}

/** For each tensor, one entry for each read. Undefined stands for the graph's caller. */
export function readersOf({ nodes, outputs }: Graph): Map<string, (Node | undefined)[]> {
  const readers = new Map<string, (Node | undefined)[]>(outputs.map(({ name }) => [name, [undefined]]));
  for (const node of nodes) {
    for (const name of readsOf(node)) {
      if (!readers.has(name)) readers.set(name, []);
      readers.get(name)!.push(node);
    }
  }
  return readers;
}

/** The nodes that compute these tensors, and every tensor that is needed on the way. */
export function traceBack(graph: Graph, tensors: readonly string[]): { nodes: Node[]; needed: Set<string> } {
  const needed = new Set(tensors);
  const nodes = graph.nodes.toReversed().filter((node) => {
    const kept = node.outputs.some((name) => needed.has(name));
    if (kept) for (const name of readsOf(node)) needed.add(name);
    return kept;
  });
  return { nodes: nodes.reverse(), needed };
}

/** The graph's inputs, and every tensor that follows from them through nodes that `passes` accepts. */
export function reachedFromInputs(
  { inputs, nodes }: Graph,
  passes: (node: Node) => boolean = () => true,
): Set<string> {
  const reached = new Set(inputs.map(({ name }) => name));
  for (const node of nodes) {
    if (passes(node) && readsOf(node).some((name) => reached.has(name)))
      for (const name of node.outputs) reached.add(name);
  }
  return reached;
}

/** Removes the nodes and initializers that no output needs, and such inputs too when asked. */
export function prune(graph: Graph, { inputs = false }: { inputs?: boolean } = {}): void {
  const { nodes, needed } = traceBack(
    graph,
    graph.outputs.map(({ name }) => name),
  );
  graph.nodes = nodes;
  for (const name of graph.initializers.keys()) if (!needed.has(name)) graph.initializers.delete(name);
  if (inputs) graph.inputs = graph.inputs.filter(({ name }) => needed.has(name));
  const defined = new Set(definedNames(graph));
  graph.valueInfo = graph.valueInfo.filter(({ name }) => defined.has(name));
}

/** The inputs that these tensors depend on. */
export function upstreamInputs(graph: Graph, tensors: readonly string[]): Value[] {
  const { needed } = traceBack(graph, tensors);
  return graph.inputs.filter(({ name }) => needed.has(name));
}

/** Renames tensors everywhere, all at once. A builder over the graph does not learn of it. */
export function renameTensors(graph: Graph, names: ReadonlyMap<string, string>): void {
  const renamed = (name: string): string => names.get(name) ?? name;
  for (const list of ['inputs', 'outputs', 'valueInfo'] as const) {
    graph[list] = graph[list].map((value) => ({ ...value, name: renamed(value.name) }));
  }
  graph.initializers = new Map([...graph.initializers].map(([name, tensor]) => [renamed(name), tensor]));
  for (const node of graph.nodes) {
    node.inputs = node.inputs.map(renamed);
    node.outputs = node.outputs.map(renamed);
    for (const subgraph of subgraphsOf(node)) renameTensors(subgraph, names);
  }
}
