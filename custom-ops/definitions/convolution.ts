import type { AttributeInputs } from '../../graph/attributes.js';
import type { GraphBuilder } from '../../graph/builder.js';
import type { TensorType, Value } from '../../graph/model.js';
import { typeOf } from '../../graph/shapes/rule.js';
import { visionRules } from '../../graph/shapes/vision.js';
import { CustomOp, TRAINING_DOMAIN } from './custom-op.js';
import { handedOn, windowAttributes } from './window.js';

const float32: TensorType = { type: 'float32' };
const attributes = { ...windowAttributes, group: 'int' } as const;
const given = handedOn(attributes);

export const conv2d = new CustomOp({
  domain: TRAINING_DOMAIN,
  name: 'Conv2d',
  doc: 'Conv over two axes, for weights that change with every run.',
  inputs: { x: float32, w: float32, bias: float32 },
  outputs: ['y'],
  attributes,
  shapes: visionRules.Conv,
  body: (g, { x, w, bias }) => [g.op('Conv', [x, w, bias], given)],
});

/** The transpose of a Conv with these attributes, at the height and width of `x`. */
export function spread(
  g: GraphBuilder,
  { dy, x, w, strides, pads }: Record<'dy' | 'x' | 'w' | 'strides' | 'pads', Value>,
  window: AttributeInputs,
): Value {
  const covered = g.op('ConvTranspose', [dy, w], { ...window, pads: undefined });
  // The windows may stop short of the end, by less than a stride.
  const padded = g.op('Pad', [covered, g.ints([0, 0, 0, 0, 0, 0, strides])]);
  const before = g.slice(pads, [0], [2]);
  return g.slice(padded, before, g.add(before, g.shape(x, 2)), [2, 3]);
}

export const conv2dInputGrad = new CustomOp({
  domain: TRAINING_DOMAIN,
  name: 'Conv2dInputGrad',
  doc: 'The gradient of Conv2d in x, of which it reads only the shape.',
  inputs: { dy: float32, x: float32, w: float32 },
  outputs: ['dx'],
  attributes,
  shapes: ({ inputs: [, x] }) => typeOf(x),
  body: (g, formals) => [spread(g, formals, given)],
});

/** onnxruntime never returns from a Conv over no channels, which is what an empty batch becomes below. */
function withSampleOfZeros(g: GraphBuilder, x: Value): Value {
  return g.op('Pad', [x, g.ints([1, 0, 0, 0, 0, 0, 0, 0])]);
}

export const conv2dWeightGrad = new CustomOp({
  domain: TRAINING_DOMAIN,
  name: 'Conv2dWeightGrad',
  doc: 'The gradients of Conv2d in its bias and in w, of which it reads only the shape.',
  inputs: { dy: float32, x: float32, w: float32 },
  outputs: ['dw', 'dbias'],
  attributes,
  shapes: ({ inputs: [, , w] }) => [typeOf(w), { ...float32, dims: [w.dims?.[0] ?? null] }],
  body(g, { dy, x, w, group }) {
    // A convolution in which the batch and the channels change places, as do the strides and the dilations.
    const [images, grids] = [x, dy].map((tensor) => withSampleOfZeros(g, tensor));
    const [channels, space] = [g.dim(w, 1), g.shape(x, 2)];
    const grouped = g.transpose(
      g.reshape(images, [g.dim(images, 0), group, channels, space]),
      [2, 1, 0, 3, 4],
    );
    const swap = (tensor: Value): Value => g.transpose(tensor, [1, 0, 2, 3]);
    const sums = g.op('Conv', [g.reshape(grouped, [channels, -1, space]), swap(grids)], {
      ...given,
      strides: given.dilations,
      dilations: given.strides,
    });
    return [g.slice(swap(sums), [0, 0], g.shape(w, 2), [2, 3]), g.sum(g.sum(grids, [2, 3]), [0])];
  },
});
