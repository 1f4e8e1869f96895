// The batch norms here are collectives like SyncBatchNorm, and begin with its inputs and outputs.
import { requiredAttribute } from '../../../graph/attributes.js';
import {
  likeInput,
  typeOf,
  type Facts,
  type RuleContext,
  type ShapeRule,
} from '../../../graph/shapes/rule.js';
import { syncBatchNorm, syncBatchNormGrad } from '../sync-batch-norm.js';
import { float32, gridOf, stepOp, WINDOW } from './signature.js';

/** The attribute `activation`. */
export const Activation = { none: 0, relu: 1, relu6: 2, silu: 3 } as const;

const forward = { ...syncBatchNorm.definition, inputs: { ...syncBatchNorm.definition.inputs, x: float32 } };
const backward = {
  ...syncBatchNormGrad.definition,
  inputs: { ...syncBatchNormGrad.definition.inputs, dy: float32, x: float32, bias: float32 },
};

export const nhwcBatchNorm = stepOp({
  ...forward,
  name: 'NhwcBatchNorm',
  doc: 'SyncBatchNorm along the last axis, then an activation.',
  attributes: { ...forward.attributes, activation: 'int' },
});

export const nhwcBatchNormGrad = stepOp({
  ...backward,
  name: 'NhwcBatchNormGrad',
  doc: 'The gradients of NhwcBatchNorm.',
  attributes: { ...backward.attributes, activation: 'int' },
});

export const nhwcBatchNormAddRelu = stepOp({
  ...forward,
  name: 'NhwcBatchNormAddRelu',
  doc: 'SyncBatchNorm along the last axis, plus `residual`, then Relu.',
  inputs: { ...forward.inputs, residual: float32 },
});

export const nhwcBatchNormAddReluGrad = stepOp({
  ...backward,
  name: 'NhwcBatchNormAddReluGrad',
  doc: 'The gradients of NhwcBatchNormAddRelu.',
  inputs: { ...backward.inputs, y: float32 },
  outputs: [...backward.outputs, 'dresidual'],
  shapes: (context) => [backward.shapes(context), typeOf(context.inputs[1])].flat(),
});

export const nhwcBatchNormMaxPool = stepOp({
  ...forward,
  name: 'NhwcBatchNormMaxPool',
  doc: 'NhwcBatchNorm, then NhwcMaxPool. `picked` holds the element of x behind each result.',
  outputs: [...forward.outputs, 'winners', 'picked'],
  attributes: { ...nhwcBatchNorm.definition.attributes, ...WINDOW },
  shapes(context) {
    const y = gridOf(context);
    return [y, ...[forward.shapes(context)].flat().slice(1), y, y];
  },
});

export const nhwcBatchNormMaxPoolGrad = stepOp({
  ...backward,
  name: 'NhwcBatchNormMaxPoolGrad',
  doc: 'The gradients of NhwcBatchNormMaxPool.',
  inputs: { ...backward.inputs, winners: float32, picked: float32 },
  attributes: { ...nhwcBatchNormGrad.definition.attributes, ...WINDOW },
});

const PARAMETERS = { scale: float32, bias: float32 };
const GRADIENTS = ['dx', 'dscale', 'dbias'];
const gradientShapes: ShapeRule = ({ inputs: [, x, scale] }) => [x, scale, scale].map(typeOf);

function groupStatistics({ node, inputs: [x] }: RuleContext): Facts {
  return { ...float32, dims: [x.dims?.[0] ?? null, requiredAttribute(node, 'num_groups', 'int'), 4] };
}

export const nhwcGroupNorm = stepOp({
  name: 'NhwcGroupNorm',
  doc: 'Group norm with the channels last and parameters for each channel, then an activation.',
  inputs: { x: float32, ...PARAMETERS },
  outputs: ['y', 'statistics'],
  attributes: { num_groups: 'int', activation: 'int', epsilon: 'float' },
  shapes: (context) => [typeOf(context.inputs[0]), groupStatistics(context)],
});

export const nhwcGroupNormGrad = stepOp({
  name: 'NhwcGroupNormGrad',
  doc: 'The gradients of NhwcGroupNorm.',
  inputs: { dy: float32, x: float32, ...PARAMETERS, statistics: float32 },
  outputs: GRADIENTS,
  attributes: { num_groups: 'int', activation: 'int' },
  shapes: gradientShapes,
});

export const layerNorm = stepOp({
  name: 'LayerNorm',
  doc: 'LayerNormalization along the last axis.',
  inputs: { x: float32, ...PARAMETERS },
  outputs: ['y'],
  attributes: { epsilon: 'float' },
  shapes: likeInput,
});

export const layerNormGrad = stepOp({
  name: 'LayerNormGrad',
  doc: 'The gradients of LayerNorm.',
  inputs: { dy: float32, x: float32, scale: float32 },
  outputs: GRADIENTS,
  attributes: { epsilon: 'float' },
  shapes: gradientShapes,
});
