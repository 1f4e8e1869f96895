import type { GraphBuilder } from '../../graph/builder.js';
import type { TensorType, Value } from '../../graph/model.js';
import { typeOf } from '../../graph/shapes/rule.js';
import { spread } from './convolution.js';
import { CustomOp, TRAINING_DOMAIN } from './custom-op.js';
import { handedOn, windowAttributes } from './window.js';

const float32: TensorType = { type: 'float32' };
export const poolAttributes = { ...windowAttributes, kernel_shape: 'ints' } as const;

/** Where the first maximum of each window lies in the flattened `x`. */
export function indicesOfMaxima(g: GraphBuilder, x: Value): Value {
  return g.ops('MaxPool', [x], handedOn(poolAttributes), {
    outputs: 2,
    types: [float32, { type: 'int64' }],
  })[1];
}

export const maxPool2dGrad = new CustomOp({
  domain: TRAINING_DOMAIN,
  name: 'MaxPool2dGrad',
  doc: 'The gradient of MaxPool over two axes, which goes to the first maximum of each window.',
  inputs: { dy: float32, x: float32 },
  outputs: ['dx'],
  attributes: poolAttributes,
  shapes: ({ inputs: [, x] }) => typeOf(x),
  body(g, { dy, x }) {
    const [indices, upstream] = [indicesOfMaxima(g, x), dy].map((grid) => g.reshape(grid, [g.size(dy)]));
    const sums = g.op('ScatterElements', [g.filled([g.size(x)], 0), indices, upstream], { reduction: 'add' });
    return [g.reshape(sums, g.shape(x))];
  },
});

export const averagePool2dGrad = new CustomOp({
  domain: TRAINING_DOMAIN,
  name: 'AveragePool2dGrad',
  doc: 'The gradient of AveragePool over two axes. It reads only the shape of x.',
  inputs: { dy: float32, x: float32 },
  outputs: ['dx'],
  attributes: { ...poolAttributes, count_include_pad: 'int' },
  shapes: ({ inputs: [, x] }) => typeOf(x),
  body(g, formals) {
    const { dy, x, kernel_shape, count_include_pad } = formals;
    const window = handedOn(windowAttributes);
    const kernel = g.filled([1, 1, kernel_shape], 1);
    const inside = g.op('Conv', [g.filled([1, 1, g.shape(x, 2)], 1), kernel], window);
    const divisor = g.where(g.cast(count_include_pad, 'bool'), g.sum(kernel), inside);
    const planes = g.reshape(g.div(dy, divisor), [g.mul(g.dim(x, 0), g.dim(x, 1)), 1, g.shape(dy, 2)]);
    return [g.reshape(spread(g, { ...formals, dy: planes, w: kernel }, window), g.shape(x))];
  },
});
