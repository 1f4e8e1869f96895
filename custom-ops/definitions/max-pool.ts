import type { GraphBuilder } from '../../graph/builder.js';
import type { TensorType, Value } from '../../graph/model.js';
import { typeOf } from '../../graph/shapes/rule.js';
import { visionRules } from '../../graph/shapes/vision.js';
import { CustomOp, TRAINING_DOMAIN } from './custom-op.js';
import { handedOn, windowAttributes } from './window.js';

const float32: TensorType = { type: 'float32' };
const attributes = { ...windowAttributes, kernel_shape: 'ints' } as const;

/** The maxima, and their indices in the flattened `x`. */
function pooled(g: GraphBuilder, x: Value, outputs: 1 | 2): Value[] {
  return g.ops('MaxPool', [x], handedOn(attributes), { outputs, types: [float32, { type: 'int64' }] });
}

export const maxPool2d = new CustomOp({
  domain: TRAINING_DOMAIN,
  name: 'MaxPool2d',
  doc: 'MaxPool over two axes.',
  inputs: { x: float32 },
  outputs: ['y'],
  attributes,
  shapes: visionRules.MaxPool,
  body: (g, { x }) => pooled(g, x, 1),
});

export const maxPool2dGrad = new CustomOp({
  domain: TRAINING_DOMAIN,
  name: 'MaxPool2dGrad',
  doc: 'The gradient of MaxPool2d, which goes to the first maximum of each window.',
  inputs: { dy: float32, x: float32 },
  outputs: ['dx'],
  attributes,
  shapes: ({ inputs: [, x] }) => typeOf(x),
  body(g, { dy, x }) {
    const [indices, upstream] = [pooled(g, x, 2)[1], dy].map((grid) => g.reshape(grid, [g.size(dy)]));
    const sums = g.op('ScatterElements', [g.filled([g.size(x)], 0), indices, upstream], { reduction: 'add' });
    return [g.reshape(sums, g.shape(x))];
  },
});
