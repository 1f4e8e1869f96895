import type { CustomOp } from '../../custom-ops/definitions/custom-op.js';
import { reluGrad, syncBatchNormRelu, syncBatchNormReluGrad } from '../../custom-ops/definitions/relu.js';
import { syncBatchNorm, syncBatchNormGrad } from '../../custom-ops/definitions/sync-batch-norm.js';
import type { GraphBuilder } from '../../graph/builder.js';
import { producersOf, readsOf, renameTensors } from '../../graph/edit.js';
import type { Graph, Node } from '../../graph/model.js';
import { operatorKey } from '../../graph/shapes/rule.js';

function countReads({ nodes, outputs }: Graph): Map<string, number> {
  const counts = new Map<string, number>();
  for (const name of [...nodes.flatMap(readsOf), ...outputs.map(({ name }) => name)]) {
    counts.set(name, (counts.get(name) ?? 0) + 1);
  }
  return counts;
}

function become(node: Node, { definition: { domain, name } }: CustomOp): void {
  Object.assign(node, { domain, opType: name });
}

/**
 * Folds each Relu into the batch norm before it, and each ReluGrad into the batch norm's gradient after it,
 * where nothing else reads the tensor between them. Batch norms keep their places, and so their order as
 * collectives. The graph must be pruned, and `g` is of no use afterwards.
 */
export function foldRectifiers(g: GraphBuilder): void {
  const { graph } = g;
  const [producers, reads] = [producersOf(graph), countReads(graph)];
  const folded = new Set<Node>();
  const renames = new Map<string, string>();

  for (const node of graph.nodes) {
    const [between] = node.inputs;
    const before = producers.get(between);
    if (before?.outputs[0] !== between || !before || reads.get(between) !== 1) continue;
    if (g.value(between).type !== 'float32') continue;
    if (operatorKey(before) === syncBatchNorm.key && operatorKey(node) === 'Relu') {
      become(before, syncBatchNormRelu);
      renames.set(between, node.outputs[0]);
      folded.add(node);
    } else if (operatorKey(before) === reluGrad.key && operatorKey(node) === syncBatchNormGrad.key) {
      become(node, syncBatchNormReluGrad);
      node.inputs = [before.inputs[0], ...node.inputs.slice(1), before.inputs[1]];
      folded.add(before);
    }
  }
  graph.nodes = graph.nodes.filter((node) => !folded.has(node));
  renameTensors(graph, renames);
}
