import { describeNode, type AttributeInputs } from '../attributes.js';
import { GraphBuilder } from '../builder.js';
import { allNodes, definedNames, subgraphsOf } from '../edit.js';
import { InputError } from '../errors.js';
import { IR_VERSION, OPSET, type Graph, type Model, type Node, type Value } from '../model.js';
import { IDIOMS } from './idioms.js';
import { NEWER } from './newer.js';
import { OLDER } from './older.js';
import type { Rewrite, Source } from './rewrite.js';

const OLDEST_OPSET = 9;
const NEWEST_OPSET = 24;

/** By operator. One that has none for a version means the same there as in opset 18. */
const REWRITES = new Map<string, Rewrite[]>();
for (const rewrite of [...OLDER, ...NEWER, ...IDIOMS]) {
  for (const opType of rewrite.opTypes.split(' '))
    REWRITES.set(opType, [...(REWRITES.get(opType) ?? []), rewrite]);
}

function rewriteFor({ domain, opType }: Node, version: number): Rewrite | undefined {
  const candidates = domain ? undefined : REWRITES.get(opType);
  return candidates?.find(({ versions: [first, last] }) => first <= version && version <= last);
}

function sourceOf(g: GraphBuilder, node: Node, version: number): Source {
  const add = (opType: string, inputs: readonly (Value | undefined)[], attributes: AttributeInputs): void => {
    const { domain, name, outputs, doc } = node;
    g.ops(opType, inputs, attributes, { domain, name: name || outputs[0], outputs, doc });
  };
  return {
    g,
    node,
    version,
    inputs: node.inputs.map((name) => (name ? g.value(name) : undefined)) as Value[],
    emit: (opType, inputs, changes) => add(opType, inputs, { ...node.attributes, ...changes }),
    become: (result) => add('Identity', [result], {}),
  };
}

/** Adds to `g` the opset-18 form of a node. Every name in the node's own graph must be reserved in `g`. */
export function upgradeNode(g: GraphBuilder, node: Node, version: number): void {
  for (const subgraph of subgraphsOf(node)) upgradeGraph(subgraph, version, g);
  const source = sourceOf(g, node, version);
  const rewrite = rewriteFor(node, version);
  if (!rewrite) return source.emit(node.opType, source.inputs);
  if (!source.inputs[0]) throw new InputError(`${describeNode(node)} has no input.`);
  g.scope(node.name, () => rewrite.apply(source));
}

function upgradeGraph(graph: Graph, version: number, outer?: GraphBuilder): void {
  const { nodes } = graph;
  const taken = [graph, ...allNodes(nodes).flatMap(subgraphsOf)].flatMap(definedNames);
  graph.nodes = [];
  const g = new GraphBuilder(graph, {}, outer);
  g.names.reserve(taken);
  for (const node of nodes) upgradeNode(g, node, version);
}

export function checkOpset(version: number): void {
  if (version >= OLDEST_OPSET && version <= NEWEST_OPSET) return;
  throw new InputError(
    `The model has opset ${version}, and only ${OLDEST_OPSET} to ${NEWEST_OPSET} are supported. Export it with opset ${OPSET}.`,
  );
}

/** Rewrites the model's graph, in place, for opset 18. Inline its functions first if they are of another opset. */
export function upgradeOpset(model: Model): Model {
  const version = model.opsets.get('') ?? OPSET;
  checkOpset(version);
  if (allNodes(model.graph.nodes).some((node) => rewriteFor(node, version)))
    upgradeGraph(model.graph, version);
  model.opsets.set('', OPSET);
  model.irVersion = IR_VERSION;
  return model;
}
