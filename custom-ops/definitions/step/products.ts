// Each op with a product may take one more input, the addend: a tensor like its result, or one row of that.
import { requiredAttribute } from '../../../graph/attributes.js';
import { float32, gridOf, int64, shapeInInput, stepOp, WINDOW } from './signature.js';

const attributes = { ...WINDOW, group: 'int', winograd: 'int', bfloat16: 'int' } as const;

export const nhwcConv = stepOp({
  name: 'NhwcConv',
  doc: 'Conv with the channels of x and y last. The weights keep their standard layout.',
  inputs: { x: float32, w: float32 },
  outputs: ['y'],
  attributes,
  shapes: (context) => ({
    ...float32,
    dims: gridOf(context).dims!.with(-1, context.inputs[1].dims?.[0] ?? null),
  }),
});

export const nhwcConvTranspose = stepOp({
  name: 'NhwcConvTranspose',
  doc: 'The transpose of the NhwcConv that has these attributes and an input of this shape.',
  inputs: { x: float32, w: float32, shape: int64 },
  outputs: ['y'],
  attributes,
  shapes: shapeInInput(2),
});

export const nhwcConvWeightGrad = stepOp({
  name: 'NhwcConvWeightGrad',
  doc: 'The gradient of NhwcConv in its weights.',
  inputs: { dy: float32, x: float32 },
  outputs: ['dw'],
  attributes,
  shapes({ node, algebra, inputs: [dy, x] }) {
    const channels = algebra.quotient([x.dims?.at(-1) ?? null], [requiredAttribute(node, 'group', 'int')]);
    return {
      ...float32,
      dims: [dy.dims?.at(-1) ?? null, channels, ...requiredAttribute(node, 'kernel_shape', 'ints')],
    };
  },
});

export const matrixProduct = stepOp({
  name: 'MatrixProduct',
  doc: 'MatMul of operands that may be transposed. Both have the same batch, or b has none and a is not transposed.',
  inputs: { a: float32, b: float32 },
  outputs: ['y'],
  attributes: { transA: 'int', transB: 'int', bfloat16: 'int' },
  shapes({ node, inputs: [{ dims: a }, { dims: b }] }) {
    const [flipsA, flipsB] = ['transA', 'transB'].map((name) => requiredAttribute(node, name, 'int'));
    return {
      ...float32,
      dims: a && b && [...a.slice(0, -2), a.at(flipsA ? -1 : -2) ?? null, b.at(flipsB ? -2 : -1) ?? null],
    };
  },
});
