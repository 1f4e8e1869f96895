import type { GraphBuilder } from '../../../graph/builder.js';
import { prune } from '../../../graph/edit.js';
import type { Model, Node } from '../../../graph/model.js';
import { rewrite } from '../../../graph/rewrite/rewrite.js';
import { rule, type Rule } from '../../../graph/rewrite/rule.js';
import { operatorKey } from '../../../graph/shapes/rule.js';
import { allReduce, allReduceWait, CUSTOM_SHAPES } from '../../definitions/index.js';
import { hasKernelFor } from '../../webgpu/kernels/index.js';
import { LOWERINGS, STEP_LOWERINGS } from './lowerings.js';
import { isStep } from './placement.js';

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
  const lowerings = isStep(graph) ? [...STEP_LOWERINGS, ...LOWERINGS.map(unlessWeRunIt)] : LOWERINGS;
  const { g, aliases } = rewrite(lowered, [skipCopies, averageAtOnce, ...lowerings], {
    shapes: CUSTOM_SHAPES,
    keepNames: false,
  });
  const sources = new Map(graph.outputs.map(({ name }) => [name, aliases.get(name) ?? name]));
  g.graph.outputs = [...sources.values()].map((name) => g.value(name));
  g.graph.nodes = g.graph.nodes.filter((node) => !becomesInitializer(g, node));
  prune(g.graph);
  return { g, sources };
}

function unlessWeRunIt({ pattern, replace }: Rule): Rule {
  return rule(pattern, (match) =>
    hasKernelFor(match.g, { ...match.node, outputs: [] }) ? undefined : replace(match),
  );
}

function becomesInitializer(g: GraphBuilder, node: Node): boolean {
  const constant = operatorKey(node) === 'Constant' && g.constantOf(g.value(node.outputs[0]));
  if (constant) g.graph.initializers.set(node.outputs[0], constant);
  return Boolean(constant);
}
