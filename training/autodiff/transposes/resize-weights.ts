import { attribute } from '../../../graph/attributes.js';
import type { Value } from '../../../graph/model.js';
import { range } from '../../../graph/shapes/dims.js';
import { toNumbers } from '../../../graph/tensor/tensor.js';
import type { GradientContext } from '../rule.js';
import { axisOf, dimsOf, nonZero, rankOf } from '../shaping.js';
import type { Band } from './banded.js';

// Resize is linear, and acts on each axis by itself. Applied to lines of zeros and ones it gives its own weights,
// so the gradient follows the forward node in every mode and rounding, without restating any.

export interface Resizing extends Pick<GradientContext, 'g' | 'node' | 'inputs'> {
  /** The shape of the node's result. */
  shape: Value;
}

function lengthAlong({ g, shape }: Resizing, axis: number): Value {
  return g.ints(g.gather(shape, g.ints([axis])));
}

export function resizedAxes({ node, inputs: [x] }: Pick<Resizing, 'node' | 'inputs'>): number[] {
  return attribute(node, 'axes', 'ints')?.map((axis) => axisOf(x, axis)) ?? range(0, rankOf(x));
}

export function crops({ node }: Pick<Resizing, 'node'>): boolean {
  return attribute(node, 'coordinate_transformation_mode', 'string') === 'tf_crop_and_resize';
}

/** The scale of each axis, or NaN where only the run can tell. */
export function scalesOf(context: Resizing): number[] {
  const {
    g,
    inputs: [x, , scales, sizes],
  } = context;
  const axes = resizedAxes(context);
  const fixed = sizes ? undefined : g.constantOf(scales);
  return dimsOf(x).map((size, axis) => {
    if (!axes.includes(axis)) return 1;
    if (!sizes) return fixed ? toNumbers(fixed)[axes.indexOf(axis)] : NaN;
    const resized = g.contentsOf(context.shape)?.[axis];
    return resized === size
      ? 1
      : typeof size === 'number' && typeof resized === 'number'
        ? resized / size
        : NaN;
  });
}

/** Resizes each row of `lines` as the node resizes one axis. */
export function resizeLines(context: Resizing, axis: number, lines: Value): Value {
  const {
    g,
    node,
    inputs: [x, roi, scales, sizes],
  } = context;
  const axes = resizedAxes(context);
  const i = axes.indexOf(axis);
  const [count, resized] = [g.dim(lines, 0), lengthAlong(context, axis)];
  const entry = (list: Value, index: number): Value => g.gather(list, g.ints([index]));
  const plane = (rows: Value, others: number, columns: Value = g.vector([others], rows.type)): Value =>
    g.concat([g.vector([others, others], rows.type), rows, columns], 0);
  // onnxruntime copies a tensor whose shape stays the same, whatever the scales. The columns keep the two alike.
  const changes = g.reduce(
    'ReduceMax',
    g.cast(g.not(g.equal(g.shape(x), context.shape)), 'float32'),
    [0],
    true,
  );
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
export function bandOf(context: Resizing, axis: number): Band {
  const {
    g,
    node,
    inputs: [x],
  } = context;
  const size = g.dim(x, axis);
  const taps = { linear: 2, cubic: 4 }[attribute(node, 'mode', 'string', 'nearest')] ?? 1;
  const stretch = attribute(node, 'antialias', 'int')
    ? g.add(g.div(size, g.max(lengthAlong(context, axis), 1)), 1)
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
