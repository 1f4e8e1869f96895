import { attribute } from '../../../../graph/attributes.js';
import type { Value } from '../../../../graph/model.js';
import { elementCount } from '../../../../graph/tensor/tensor.js';
import { NoGradient, type GradientRule, type GradientRules } from '../../rule.js';
import { dimsOf } from '../../shaping.js';
import { unband } from '../../transposes/banded.js';
import {
  bandOf,
  resizedAxes,
  resizeLines,
  scalesOf,
  type Resizing,
} from '../../transposes/resize-weights.js';
import { multiplyAlong, oneHot } from '../../transposes/scatter.js';

/** Up to this length, a product with the whole matrix of weights is faster than following its band. */
const LONGEST_DENSE_AXIS = 256;

/** True when the node only repeats each pixel in a block. */
function repeatsPixels({ node }: Resizing, scales: readonly number[]): boolean {
  const coordinates = attribute(node, 'coordinate_transformation_mode', 'string', 'half_pixel');
  const rounding = attribute(node, 'nearest_mode', 'string', 'round_prefer_floor');
  const aligned =
    coordinates === 'asymmetric'
      ? rounding === 'floor'
      : coordinates === 'half_pixel' && rounding.startsWith('round');
  const spatial = scales.length === 4 && scales[0] === 1 && scales[1] === 1 && scales.every(Number.isInteger);
  return attribute(node, 'mode', 'string', 'nearest') === 'nearest' && aligned && spatial;
}

function unresize(context: Resizing, dy: Value, axis: number): Value {
  const {
    g,
    inputs: [x],
  } = context;
  const size = g.dim(x, axis);
  const length = dimsOf(x)[axis];
  if (typeof length !== 'number' || length > LONGEST_DENSE_AXIS)
    return unband(g, dy, bandOf(context, axis), axis, size);
  const weights = resizeLines(context, axis, oneHot(g, g.iota(size), size, x.type));
  return multiplyAlong(g, dy, g.transpose(weights, [1, 0]), axis);
}

const resize: GradientRule = ({ g, node, inputs, y, dy }) => {
  const context = { g, node, inputs, shape: g.shape(y) };
  if (attribute(node, 'keep_aspect_ratio_policy', 'string', 'stretch') !== 'stretch') {
    throw new NoGradient("only the keep_aspect_ratio_policy 'stretch' is supported");
  }
  const scales = scalesOf(context);
  if (repeatsPixels(context, scales)) {
    const block = scales.slice(2);
    return [g.mul(g.op('AveragePool', [dy], { kernel_shape: block, strides: block }), elementCount(block))];
  }
  const axes = resizedAxes(context).filter((axis) => scales[axis] !== 1);
  return [axes.reduce((part, axis) => unresize(context, part, axis), dy)];
};

export const resizeRules: GradientRules = { Resize: resize };
