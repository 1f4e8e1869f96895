// Merges neighbouring nodes where nothing else reads the tensors between them. Batch norms keep their places,
// and so their order as collectives.
import type { Arguments, AttributeKinds, CustomOp } from '../../../custom-ops/definitions/custom-op.js';
import {
  syncBatchNormReluMaxPool,
  syncBatchNormReluMaxPoolGrad,
} from '../../../custom-ops/definitions/pooled-batch-norm.js';
import { maxPool2dGrad } from '../../../custom-ops/definitions/pooling.js';
import { reluGrad, syncBatchNormRelu, syncBatchNormReluGrad } from '../../../custom-ops/definitions/relu.js';
import { syncBatchNorm, syncBatchNormGrad } from '../../../custom-ops/definitions/sync-batch-norm.js';
import { attribute } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Node, Value } from '../../../graph/model.js';
import { rule, type Rule } from '../../../graph/rewrite/rule.js';

/** A node of `op` with the attributes of all of `nodes`, and the name of the first. */
function merge(g: GraphBuilder, op: CustomOp, nodes: readonly Node[], inputs: readonly string[]): Value[] {
  const given = nodes.flatMap(({ attributes }) => Object.entries(attributes));
  return op.call(
    g,
    inputs.map((name) => g.value(name)),
    Object.fromEntries(given.map(([name, { value }]) => [name, value])) as Arguments<AttributeKinds>,
    { name: nodes[0].name, doc: nodes[0].doc },
  );
}

export const RELU_FOLDS: readonly Rule[] = [
  rule({ op: syncBatchNorm.key, readers: ['Relu'] }, ({ g, nodes: [norm, relu], inputs, replaceLater }) => {
    if (inputs[0].type !== 'float32') return undefined;
    const [y, ...statistics] = merge(g, syncBatchNormRelu, [norm], norm.inputs);
    replaceLater(relu, () => y);
    return [undefined, ...statistics];
  }),
  rule({ op: reluGrad.key, readers: [syncBatchNormGrad.key] }, ({ g, nodes: [gate, norm], replaceLater }) => {
    if (norm.inputs[0] !== gate.outputs[0]) return undefined;
    const [dy, y] = gate.inputs;
    replaceLater(norm, () => merge(g, syncBatchNormReluGrad, [norm], [...norm.inputs.with(0, dy), y]));
    return [];
  }),
];

/** Forward and backward at once, since both gradient nodes read the tensor before the pool. */
export const POOL_FOLD: Rule = rule(
  {
    op: syncBatchNormRelu.key,
    readers: [
      'MaxPool',
      syncBatchNormReluGrad.key,
      { op: maxPool2dGrad.key, readers: [syncBatchNormReluGrad.key] },
    ],
  },
  ({ g, nodes: [norm, pool, normGrad, poolGrad], replaceLater }) => {
    if (attribute(norm, 'axis', 'int') !== 1 || normGrad.inputs[0] !== poolGrad.outputs[0]) return undefined;
    const [pooled, ...rest] = merge(g, syncBatchNormReluMaxPool, [norm, poolGrad], norm.inputs);
    const operands = [poolGrad.inputs[0], ...normGrad.inputs.slice(1, -1), pooled.name, rest.at(-1)!.name];
    replaceLater(pool, () => pooled);
    replaceLater(poolGrad, () => []);
    replaceLater(normGrad, () => merge(g, syncBatchNormReluMaxPoolGrad, [normGrad, poolGrad], operands));
    return [undefined, ...rest];
  },
);
