import { attribute } from '../../../graph/attributes.js';
import type { Value } from '../../../graph/model.js';
import { range } from '../../../graph/shapes/dims.js';
import { elementCount, toNumbers } from '../../../graph/tensor/tensor.js';
import { NoGradient, type GradientContext, type GradientRule, type GradientRules } from '../rule.js';
import { axisOf, dimsOf, nonZero, rankOf } from '../shaping.js';
import { unband, type Band } from '../transposes/banded.js';
import { multiplyAlong, oneHot } from '../transposes/scatter.js';

// Resize is linear, and acts on each axis by itself. Applied to lines of zeros and ones it gives its own weights,
// so the gradient follows the forward node in every mode and rounding, without restating any.

/** Up to this length, a product with the whole matrix of weights is faster than following its band. */
const LONGEST_DENSE_AXIS = 256;

function resizedAxes({ node, inputs: [x] }: GradientContext): number[] {
  return attribute(node, 'axes', 'ints')?.map((axis) => axisOf(x, axis)) ?? range(0, rankOf(x));
}

function crops({ node }: GradientContext): boolean {
  return attribute(node, 'coordinate_transformation_mode', 'string') === 'tf_crop_and_resize';
}

/** The scale of each axis, or NaN where only the run can tell. */
function scalesOf(context: GradientContext): number[] {
  const {
    g,
    inputs: [x, , scales, sizes],
    y,
  } = context;
  const axes = resizedAxes(context);
  const fixed = sizes ? undefined : g.constantOf(scales);
  return dimsOf(x).map((size, axis) => {
    if (!axes.includes(axis)) return 1;
    if (!sizes) return fixed ? toNumbers(fixed)[axes.indexOf(axis)] : NaN;
    const resized = dimsOf(y)[axis];
    return resized === size
      ? 1
      : typeof size === 'number' && typeof resized === 'number'
        ? resized / size
        : NaN;
  });
}

/** True when the node only repeats each pixel in a block. */
function repeatsPixels({ node }: GradientContext, scales: readonly number[]): boolean {
  const coordinates = attribute(node, 'coordinate_transformation_mode', 'string', 'half_pixel');
  const rounding = attribute(node, 'nearest_mode', 'string', 'round_prefer_floor');
  const aligned =
    coordinates === 'asymmetric'
      ? rounding === 'floor'
      : coordinates === 'half_pixel' && rounding.startsWith('round');
  const spatial = scales.length === 4 && scales[0] === 1 && scales[1] === 1 && scales.every(Number.isInteger);
  return attribute(node, 'mode', 'string', 'nearest') === 'nearest' && aligned && spatial;
}

/** Resizes each row of `lines` as the node resizes one axis. */
function resizeLines(context: GradientContext, axis: number, lines: Value): Value {
  const {
    g,
    node,
    inputs: [x, roi, scales, sizes],
    y,
  } = context;
  const axes = resizedAxes(context);
  const i = axes.indexOf(axis);
  const [count, resized] = [g.dim(lines, 0), g.dim(y, axis)];
  const entry = (list: Value, index: number): Value => g.gather(list, g.ints([index]));
  const plane = (rows: Value, others: number, columns: Value = g.vector([others], rows.type)): Value =>
    g.concat([g.vector([others, others], rows.type), rows, columns], 0);
  // onnxruntime copies a tensor whose shape stays the same, whatever the scales. The columns keep the two alike.
  const changes = g.reduce('ReduceMax', g.cast(g.not(g.equal(g.shape(x), g.shape(y))), 'float32'), [0], true);
  const inputs = [
    g.unsqueeze(lines, [1, 3]),
    crops(context)
      ? g.concat([plane(entry(roi, i), 0), plane(entry(roi, i + axes.length), 1)], 0)
      : undefined,
    sizes ? undefined : plane(entry(scales, i), 1, g.add(changes, 1)),
    sizes && g.ints([count, 1, resized, 1]),
  ];
  const attributes = { ...node.attributes, axes: undefined, extrapolation_value: undefined };
  return g.reshape(g.gather(g.op('Resize', inputs, attributes), 0, 3), [count, resized]);
}

/** A comb whose teeth are too far apart for one result to read two gives one weight. Numbered teeth tell whose. */
function bandOf(context: GradientContext, axis: number): Band {
  const {
    g,
    node,
    inputs: [x],
    y,
  } = context;
  const size = g.dim(x, axis);
  const taps = { linear: 2, cubic: 4 }[attribute(node, 'mode', 'string', 'nearest')] ?? 1;
  const stretch = attribute(node, 'antialias', 'int')
    ? g.add(g.div(size, g.max(g.dim(y, axis), 1)), 1)
    : g.ints([1]);
  const period = g.ints(g.min(g.mul(stretch, taps), size));
  const phases = g.unsqueeze(g.iota(period), [1]);
  const combs = g.cast(g.equal(g.mod(g.iota(size), period), phases), 'float32');
  const weights = resizeLines(context, axis, combs);
  const numbered = resizeLines(context, axis, g.mul(combs, g.cast(g.div(g.iota(size), period), 'float32')));
  const teeth = g.cast(g.op('Round', [g.div(numbered, nonZero(g, weights))]), 'int64');
  const lastTeeth = g.div(g.sub(g.sub(size, 1), phases), period);
  return { weights, sources: g.add(g.mul(g.max(g.min(teeth, lastTeeth), 0), period), phases) };
}

function unresize(context: GradientContext, dy: Value, axis: number): Value {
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

const resize: GradientRule = (context) => {
  const { g, node, dy } = context;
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
