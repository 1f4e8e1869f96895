import type { GraphBuilder } from '../../graph/builder.js';
import type { TensorType, Value } from '../../graph/model.js';
import { visionRules } from '../../graph/shapes/vision.js';
import { CustomOp } from './custom-op.js';
import { indicesOfMaxima, maxPool2dGrad, poolAttributes } from './pooling.js';
import { reluGrad, syncBatchNormRelu, syncBatchNormReluGrad } from './relu.js';
import { syncBatchNorm, syncBatchNormGrad } from './sync-batch-norm.js';

const float32: TensorType = { type: 'float32' };
const forward = syncBatchNormRelu.definition;
const gradient = syncBatchNormReluGrad.definition;

/** Has its maxima where the normalised `x` has them. */
function ordered(g: GraphBuilder, x: Value, scale: Value): Value {
  return g.mul(x, g.reshape(g.sign(scale), [g.dim(x, 1), 1, 1]));
}

export const syncBatchNormReluMaxPool = new CustomOp({
  ...forward,
  name: 'SyncBatchNormReluMaxPool',
  doc: 'SyncBatchNormRelu along axis 1, then MaxPool. `picked` holds the element of x behind each result.',
  outputs: [...forward.outputs, 'picked'],
  attributes: { ...forward.attributes, ...poolAttributes },
  shapes(context) {
    const [y] = [visionRules.MaxPool(context)].flat();
    return [y, ...[forward.shapes(context)].flat().slice(1), y];
  },
  body(g, formals) {
    const { x, scale } = formals;
    const [normalised, ...rest] = syncBatchNorm.definition.body(g, formals);
    const indices = indicesOfMaxima(g, ordered(g, x, scale));
    const pick = (image: Value): Value => g.gather(g.reshape(image, [g.size(x)]), indices);
    return [g.relu(pick(normalised)), ...rest, pick(x)];
  },
});

export const syncBatchNormReluMaxPoolGrad = new CustomOp({
  ...gradient,
  name: 'SyncBatchNormReluMaxPoolGrad',
  doc: 'The gradients of SyncBatchNormReluMaxPool. `picked` only spares a kernel the search for the maxima.',
  inputs: { ...gradient.inputs, picked: float32 },
  attributes: { ...gradient.attributes, ...poolAttributes },
  body(g, formals) {
    const [gated] = reluGrad.definition.body(g, formals);
    const [dy] = maxPool2dGrad.definition.body(g, {
      ...formals,
      dy: gated,
      x: ordered(g, formals.x, formals.scale),
    });
    return syncBatchNormGrad.definition.body(g, { ...formals, dy });
  },
});
