// What the signatures of the step's ops share.
import { requiredAttribute, toAttributes } from '../../../graph/attributes.js';
import type { TensorType } from '../../../graph/model.js';
import type { Facts, RuleContext, ShapeRule } from '../../../graph/shapes/rule.js';
import { visionRules } from '../../../graph/shapes/vision.js';
import { KernelOp, TRAINING_DOMAIN, type AttributeKinds, type Signature } from '../custom-op.js';

export const float32: TensorType = { type: 'float32' };
export const int64: TensorType = { type: 'int64' };

export function stepOp<I extends string, A extends AttributeKinds>(
  signature: Omit<Signature<I, A>, 'domain'>,
): KernelOp<I, A> {
  return new KernelOp({ ...signature, domain: TRAINING_DOMAIN });
}

/** The attribute `auto_pad` is a position in this list. */
export const AUTO_PADS = ['NOTSET', 'SAME_UPPER', 'SAME_LOWER'];

/** As on a standard MaxPool, over one to three axes. */
export const WINDOW = {
  kernel_shape: 'ints',
  strides: 'ints',
  dilations: 'ints',
  pads: 'ints',
  auto_pad: 'int',
  ceil_mode: 'int',
} as const;

/** The first input with one element for each place of the node's window. */
export function gridOf({ node, inputs: [x], algebra }: RuleContext): Facts {
  const auto_pad = AUTO_PADS[requiredAttribute(node, 'auto_pad', 'int')];
  const standard = { ...node, attributes: { ...node.attributes, ...toAttributes({ auto_pad }) } };
  const channelsFirst = { ...float32, dims: x.dims?.toSpliced(1, 0, x.dims.at(-1)!).slice(0, -1) };
  const [{ dims }] = [visionRules.MaxPool({ node: standard, inputs: [channelsFirst], algebra })].flat();
  return { ...float32, dims: [dims![0], ...dims!.slice(2), dims![1]] };
}

/** The result has the shape that this input lists. */
export function shapeInInput(position: number): ShapeRule {
  return ({ inputs }) => ({ ...float32, dims: inputs[position].contents });
}
