import type { GraphBuilder } from '../../../graph/builder.js';
import { prune } from '../../../graph/edit.js';
import type { Model, Node } from '../../../graph/model.js';
import { rewrite } from '../../../graph/rewrite/rewrite.js';
import { rule } from '../../../graph/rewrite/rule.js';
import { operatorKey } from '../../../graph/shapes/rule.js';
import { allReduce, allReduceWait, CUSTOM_SHAPES } from '../../definitions/index.js';
import { batchNormPasses, FUSED_SHAPES, WEIGHT_GRADIENT } from './fusions.js';
import { LOWERINGS } from './lowerings.js';

export interface LoweredGraph {
  g: GraphBuilder;
  /** The tensor that now holds each output of the model. */
  sources: Map<string, string>;
}

/**
 * Lowers the nodes that onnxruntime would run on the CPU. It also leaves no Identity or Constant node,
 * since one of those next to a kernel would cost a session. The model's nodes are edited in place.
 */
export function lowerForWebGpu({ graph }: Model, hasPeers: boolean): LoweredGraph {
  const skipCopies = rule(hasPeers ? 'Identity' : `Identity ${allReduce.key}`, ({ inputs: [x] }) => x);
  // The page's all-reduce has no background, so a bucket is averaged where it is waited for.
  const averageAtOnce = rule(allReduceWait.key, ({ g, inputs: [x] }) =>
    hasPeers ? allReduce.call(g, [x], {}) : x,
  );
  const lowered = { ...graph, initializers: new Map(graph.initializers) };
  const shapes = { ...CUSTOM_SHAPES, ...FUSED_SHAPES };
  // First, since lowering hides the Where that one of them looks for.
  for (const rules of batchNormPasses(graph)) rewrite(lowered, rules, { shapes });
  const { g, aliases } = rewrite(lowered, [skipCopies, averageAtOnce, WEIGHT_GRADIENT, ...LOWERINGS], {
    shapes,
    keepNames: false,
  });
  const sources = new Map(graph.outputs.map(({ name }) => [name, aliases.get(name) ?? name]));
  g.graph.outputs = [...sources.values()].map((name) => g.value(name));
  g.graph.nodes = g.graph.nodes.filter((node) => !becomesInitializer(g, node));
  prune(g.graph);
  return { g, sources };
}

function becomesInitializer(g: GraphBuilder, node: Node): boolean {
  const constant = operatorKey(node) === 'Constant' && g.constantOf(g.value(node.outputs[0]));
  if (constant) g.graph.initializers.set(node.outputs[0], constant);
  return Boolean(constant);
}
