import { describeNode, type AttributeInputs } from '../attributes.js';
import { GraphBuilder } from '../builder.js';
import { allNodes, definedNames, subgraphsOf } from '../edit.js';
import { InputError } from '../errors.js';
import { IR_VERSION, OPSET, type Graph, type Model, type Node, type Value } from '../model.js';
import { REWRITES, type Rewrite, type Source } from './rewrites.js';

const OLDEST_OPSET = 9;
const NEWEST_OPSET = 24;

function rewritesFor(version: number): Map<string, Rewrite['apply']> {
  const fitting = REWRITES.filter(({ versions: [first, last] }) => first <= version && version <= last);
  return new Map(
    fitting.reverse().flatMap(({ opTypes, apply }) => opTypes.split(' ').map((opType) => [opType, apply])),
  );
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

function upgradeGraph(
  graph: Graph,
  version: number,
  rewrites: Map<string, Rewrite['apply']>,
  outer?: GraphBuilder,
): void {
  const { nodes } = graph;
  const taken = [graph, ...allNodes(nodes).flatMap(subgraphsOf)].flatMap(definedNames);
  graph.nodes = [];
  const g = new GraphBuilder(graph, {}, outer);
  g.names.reserve(taken);
  for (const node of nodes) {
    for (const subgraph of subgraphsOf(node)) upgradeGraph(subgraph, version, rewrites, g);
    const source = sourceOf(g, node, version);
    const rewrite = node.domain ? undefined : rewrites.get(node.opType);
    if (rewrite && !source.inputs[0]) throw new InputError(`${describeNode(node)} has no input.`);
    if (rewrite) g.scope(node.name, () => rewrite(source));
    else source.emit(node.opType, source.inputs);
  }
}

/** Rewrites the model's graph, in place, for opset 18. Inline its functions first if they are of another opset. */
export function upgradeOpset(model: Model): Model {
  const version = model.opsets.get('') ?? OPSET;
  if (version < OLDEST_OPSET || version > NEWEST_OPSET) {
    throw new InputError(
      `The model has opset ${version}, and only ${OLDEST_OPSET} to ${NEWEST_OPSET} are supported. Export it with opset ${OPSET}.`,
    );
  }
  const rewrites = rewritesFor(version);
  if (allNodes(model.graph.nodes).some(({ opType }) => rewrites.has(opType)))
    upgradeGraph(model.graph, version, rewrites);
  model.opsets.set('', OPSET);
  model.irVersion = IR_VERSION;
  return model;
}
