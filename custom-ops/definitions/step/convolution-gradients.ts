// The gradients of a standard Conv over one to three axes, in float32 or float16. Each axis has the same pad at both
// of its ends.
import { requiredAttribute } from '../../../graph/attributes.js';
import type { TensorType } from '../../../graph/model.js';
import { isStatic } from '../../../graph/shapes/dims.js';
import { float32, int64, stepOp } from './signature.js';

const attributes = {
  kernel_shape: 'ints',
  strides: 'ints',
  dilations: 'ints',
  pads: 'ints',
  group: 'int',
} as const;

/** Whether the ops take a Conv with these weights. For a dilated volume, cuDNN promises no deterministic algorithm. */
export function takesConvolution({ type, dims }: TensorType, dilations: readonly number[]): boolean {
  const mostAxes = dilations.every((dilation) => dilation === 1) ? 3 : 2;
  return (type === 'float32' || type === 'float16') && isStatic(dims) && dims.length - 2 <= mostAxes;
}

export const convInputGrad = stepOp({
  name: 'ConvInputGrad',
  doc: 'The gradient of Conv in its input, which has this shape.',
  inputs: { dy: float32, w: float32, shape: int64 },
  outputs: ['dx'],
  attributes,
  shapes: ({ inputs: [{ type }, , shape] }) => ({ type, dims: shape.contents }),
});

export const convWeightGrad = stepOp({
  name: 'ConvWeightGrad',
  doc: 'The gradient of Conv in its weights.',
  inputs: { dy: float32, x: float32 },
  outputs: ['dw'],
  attributes,
  shapes({ node, algebra, inputs: [dy, x] }) {
    const channels = algebra.quotient([x.dims?.[1] ?? null], [requiredAttribute(node, 'group', 'int')]);
    const kernel = requiredAttribute(node, 'kernel_shape', 'ints');
    return { type: dy.type, dims: [dy.dims?.[1] ?? null, channels, ...kernel] };
  },
});
