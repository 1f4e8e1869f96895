// Merges neighbouring nodes where nothing else reads the tensors between them. Batch norms keep their places,
// and so their order as collectives.
import type { CustomOp } from '../../../custom-ops/definitions/custom-op.js';
import {
  syncBatchNormReluMaxPool,
  syncBatchNormReluMaxPoolGrad,
} from '../../../custom-ops/definitions/pooled-batch-norm.js';
import { maxPool2dGrad } from '../../../custom-ops/definitions/pooling.js';
import { reluGrad, syncBatchNormRelu, syncBatchNormReluGrad } from '../../../custom-ops/definitions/relu.js';
import { syncBatchNorm, syncBatchNormGrad } from '../../../custom-ops/definitions/sync-batch-norm.js';
import { attribute } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Node } from '../../../graph/model.js';
import { withoutPrivateDims } from '../../../graph/shapes/dims.js';
import { operatorKey } from '../../../graph/shapes/rule.js';
import { Uses } from './uses.js';

/** Edits `node` or its neighbours, and gives the nodes that are now spare. */
type Fold = (g: GraphBuilder, node: Node, uses: Uses) => Node[] | undefined;

function become(node: Node, { definition: { domain, name } }: CustomOp, changes: Partial<Node>): void {
  Object.assign(node, { domain, opType: name }, changes);
}

/** States the shape of a tensor that one of our ops now writes, as `CustomOp.call` does. */
function describe(g: GraphBuilder, name: string, like: string = name): void {
  const { type, dims } = g.value(like);
  g.graph.valueInfo.push({ name, type, dims: withoutPrivateDims(dims) });
}

const reluIntoBatchNorm: Fold = (g, relu, uses) => {
  const norm = uses.source(syncBatchNorm.key, relu.inputs[0]);
  if (!norm || g.value(norm.inputs[0]).type !== 'float32') return undefined;
  describe(g, relu.outputs[0]);
  become(norm, syncBatchNormRelu, { outputs: norm.outputs.with(0, relu.outputs[0]) });
  return [relu];
};

const reluGradIntoBatchNormGrad: Fold = (_, norm, uses) => {
  const gate = uses.source(reluGrad.key, norm.inputs[0]);
  if (!gate) return undefined;
  const [dy, y] = gate.inputs;
  become(norm, syncBatchNormReluGrad, { inputs: [...norm.inputs.with(0, dy), y] });
  return [gate];
};

/** Forward and backward at once, since both gradient nodes read the tensor before the pool. */
const maxPoolIntoBatchNorm: Fold = (g, pool, uses) => {
  const [rectified, pooled] = [pool.inputs[0], pool.outputs[0]];
  const norm = uses.source(syncBatchNormRelu.key, rectified, 3);
  const [poolGrad, normGrad] = [maxPool2dGrad, syncBatchNormReluGrad].map(({ key }) =>
    uses.reader(key, rectified),
  );
  if (!norm || !poolGrad || !normGrad || attribute(norm, 'axis', 'int') !== 1) return undefined;
  if (uses.source(maxPool2dGrad.key, normGrad.inputs[0]) !== poolGrad) return undefined;

  const picked = g.names.claim(`${pooled}/picked`);
  describe(g, pooled);
  describe(g, picked, pooled);
  become(norm, syncBatchNormReluMaxPool, {
    outputs: [...norm.outputs.with(0, pooled), picked],
    attributes: { ...norm.attributes, ...poolGrad.attributes },
  });
  become(normGrad, syncBatchNormReluMaxPoolGrad, {
    inputs: [poolGrad.inputs[0], ...normGrad.inputs.slice(1, -1), pooled, picked],
    attributes: { ...normGrad.attributes, ...poolGrad.attributes },
  });
  return [pool, poolGrad];
};

/** In order, each with the operator that it starts from. */
const FOLDS: readonly [string, Fold][] = [
  ['Relu', reluIntoBatchNorm],
  [syncBatchNormGrad.key, reluGradIntoBatchNormGrad],
  ['MaxPool', maxPoolIntoBatchNorm],
];

/** The graph must be pruned. */
export function foldNeighbours(g: GraphBuilder): void {
  const { graph } = g;
  for (const [key, fold] of FOLDS) {
    const uses = new Uses(graph);
    const starts = graph.nodes.filter((node) => operatorKey(node) === key);
    const spare = new Set(starts.flatMap((node) => fold(g, node, uses) ?? []));
    graph.nodes = graph.nodes.filter((node) => !spare.has(node));
  }
}
