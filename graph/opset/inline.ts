import { allNodes, definedNames, emptyGraph, renameTensors, subgraphsOf } from '../edit.js';
import { InputError, quote } from '../errors.js';
import type { Graph, LocalFunction, Model, Node } from '../model.js';
import { NamePool } from '../name-pool.js';
import { operatorKey } from '../shapes/rule.js';

/** Functions that call each other several times grow exponentially when inlined. */
const MOST_INLINED_NODES = 1_000_000;
const DEEPEST_CALL = 100;

function keyOf({ domain, name }: LocalFunction): string {
  return operatorKey({ domain, opType: name });
}

function bindAttributes(node: Node, call: Node): void {
  for (const [name, given] of Object.entries(node.attributes)) {
    if (given.kind !== 'reference') continue;
    if (Object.hasOwn(call.attributes, given.value)) node.attributes[name] = call.attributes[given.value];
    else delete node.attributes[name];
  }
}

class Inliner {
  private readonly tensorNames = new NamePool();
  private readonly nodeNames = new NamePool();
  private inlinedNodes = 0;

  constructor(
    graph: Graph,
    private readonly functions: ReadonlyMap<string, LocalFunction>,
  ) {
    const nodes = allNodes(graph.nodes);
    this.tensorNames.reserve([graph, ...nodes.flatMap(subgraphsOf)].flatMap(definedNames));
    this.nodeNames.reserve(nodes.map(({ name }) => name));
  }

  expand(nodes: readonly Node[], depth: number = 0): Node[] {
    return nodes.flatMap((node) => {
      for (const subgraph of subgraphsOf(node)) subgraph.nodes = this.expand(subgraph.nodes, depth);
      const callee = this.functions.get(operatorKey(node));
      if (!callee) return [node];
      this.inlinedNodes += callee.nodes.length + 1;
      if (depth > DEEPEST_CALL || this.inlinedNodes > MOST_INLINED_NODES) {
        throw new InputError(`Function ${quote(callee.name)} calls itself, or is too large to inline.`);
      }
      return this.expand(this.bodyFor(node, callee), depth + 1);
    });
  }

  private bodyFor(call: Node, callee: LocalFunction): Node[] {
    const stem = call.name || callee.name;
    const body: Graph = { ...emptyGraph(), nodes: structuredClone(callee.nodes) };
    const nodes = allNodes(body.nodes);
    const locals = [body, ...nodes.flatMap(subgraphsOf)].flatMap(definedNames).filter(Boolean);
    renameTensors(
      body,
      new Map([
        ...locals.map((name) => [name, this.tensorNames.claim(`${stem}/${name}`)] as const),
        ...callee.outputs.flatMap((name, i) => (call.outputs[i] ? [[name, call.outputs[i]] as const] : [])),
        ...callee.inputs.map((name, i) => [name, call.inputs[i] ?? ''] as const),
      ]),
    );
    for (const node of nodes) {
      node.name = this.nodeNames.claim(`${stem}/${node.name || node.opType}`);
      bindAttributes(node, call);
    }
    return body.nodes;
  }
}

/** Replaces, in place, each call of a local function by its body, except in the domains that `keeps` accepts. */
export function inlineFunctions(model: Model, keeps: (domain: string) => boolean): Model {
  const inlined = model.functions.filter(({ domain }) => !keeps(domain));
  if (inlined.length === 0) return model;
  const inliner = new Inliner(model.graph, new Map(inlined.map((callee) => [keyOf(callee), callee])));
  model.graph.nodes = inliner.expand(model.graph.nodes);
  model.functions = model.functions.filter(({ domain }) => keeps(domain));
  const used = new Set(['', ...allNodes(model.graph.nodes).map(({ domain }) => domain)]);
  const imports = [...inlined.flatMap(({ opsets }) => [...opsets]), ...model.opsets];
  model.opsets = new Map(imports.filter(([domain]) => used.has(domain)));
  return model;
}
