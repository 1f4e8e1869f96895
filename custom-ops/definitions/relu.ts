import type { GraphBuilder } from '../../graph/builder.js';
import type { TensorType, Value } from '../../graph/model.js';
import { likeInput } from '../../graph/shapes/rule.js';
import { CustomOp, TRAINING_DOMAIN } from './custom-op.js';
import { syncBatchNorm, syncBatchNormGrad } from './sync-batch-norm.js';

const float32: TensorType = { type: 'float32' };

function gated(g: GraphBuilder, dy: Value, y: Value): Value {
  return g.where(g.greater(y, 0), dy, 0);
}

export const reluGrad = new CustomOp({
  domain: TRAINING_DOMAIN,
  name: 'ReluGrad',
  doc: 'The gradient of Relu, from its result.',
  inputs: { dy: float32, y: float32 },
  outputs: ['dx'],
  attributes: {},
  shapes: likeInput,
  body: (g, { dy, y }) => [gated(g, dy, y)],
});

export const syncBatchNormRelu = new CustomOp({
  ...syncBatchNorm.definition,
  domain: TRAINING_DOMAIN,
  name: 'SyncBatchNormRelu',
  doc: 'SyncBatchNorm, then Relu. As a function it sees one rank.',
  inputs: { ...syncBatchNorm.definition.inputs, x: float32 },
  body(g, formals) {
    const [normalised, ...rest] = syncBatchNorm.definition.body(g, formals);
    return [g.relu(normalised), ...rest];
  },
});

export const syncBatchNormReluGrad = new CustomOp({
  ...syncBatchNormGrad.definition,
  name: 'SyncBatchNormReluGrad',
  doc: 'The gradients of SyncBatchNormRelu. As a function it sees one rank.',
  inputs: { ...syncBatchNormGrad.definition.inputs, dy: float32, x: float32, y: float32 },
  body: (g, formals) =>
    syncBatchNormGrad.definition.body(g, { ...formals, dy: gated(g, formals.dy, formals.y) }),
});
