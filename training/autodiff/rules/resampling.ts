import { attribute } from '../../../graph/attributes.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { range } from '../../../graph/shapes/dims.js';
import { elementCount, toNumbers } from '../../../graph/tensor/tensor.js';
import { NoGradient, type GradientContext, type GradientRule, type GradientRules } from '../rule.js';
import { axisOf, dimsOf, rankOf, reshapeLike, widened } from '../shaping.js';
import { multiplyAlong, oneHot, scatterAdd } from '../transposes/scatter.js';

// Resize and RoiAlign are linear, and act on each axis by itself. Applied to an identity matrix they give their
// own weights, so the gradient follows the forward node in every mode and rounding, without restating any.

function identity(g: GraphBuilder, size: Value, like: Value): Value {
  return oneHot(g, g.iota(size), size, like.type);
}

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

/** `[resized, size]`: the weight of each source element in each result along one axis. */
function resizeWeights(context: GradientContext, axis: number): Value {
  const {
    g,
    node,
    inputs: [x, roi, scales, sizes],
    y,
  } = context;
  const axes = resizedAxes(context);
  const i = axes.indexOf(axis);
  const [size, resized] = [g.dim(x, axis), g.dim(y, axis)];
  const entry = (list: Value, index: number): Value => g.gather(list, g.ints([index]));
  const plane = (rows: Value, others: number, columns: Value = g.vector([others], rows.type)): Value =>
    g.concat([g.vector([others, others], rows.type), rows, columns], 0);
  // onnxruntime copies a tensor whose shape stays the same, whatever the scales. The columns keep the two alike.
  const changes = g.reduce('ReduceMax', g.cast(g.not(g.equal(g.shape(x), g.shape(y))), 'float32'), [0], true);
  const inputs = [
    g.unsqueeze(identity(g, size, x), [1, 3]),
    crops(context)
      ? g.concat([plane(entry(roi, i), 0), plane(entry(roi, i + axes.length), 1)], 0)
      : undefined,
    sizes ? undefined : plane(entry(scales, i), 1, g.add(changes, 1)),
    sizes && g.ints([size, 1, resized, 1]),
  ];
  const attributes = { ...node.attributes, axes: undefined, extrapolation_value: undefined };
  const weights = g.reshape(g.gather(g.op('Resize', inputs, attributes), 0, 3), [size, resized]);
  return g.transpose(weights, [1, 0]);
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
  return [axes.reduce((part, axis) => multiplyAlong(g, part, resizeWeights(context, axis), axis), dy)];
};

/** `[rois, bins, size]`: the weight of each row (axis 2) or column (axis 3) of the map in each bin of each box. */
function roiWeights({ g, node, inputs: [x, boxes], y }: GradientContext, axis: 2 | 3): Value {
  const size = g.dim(x, axis);
  const alongRows = axis === 2;
  // Across the other axis the map is one pixel wide, and every box is moved inside that pixel.
  const inside = 0.5 / attribute(node, 'spatial_scale', 'float', 1);
  const kept = g.vector(alongRows ? [0, 1, 0, 1] : [1, 0, 1, 0], boxes.type);
  const moved = g.add(
    g.mul(boxes, kept),
    g.vector(alongRows ? [0, 0, inside, 0] : [0, 0, 0, inside], boxes.type),
  );
  const lines = g.unsqueeze(identity(g, size, x), [0, alongRows ? 3 : 2]);
  const attributes = { ...node.attributes, [alongRows ? 'output_width' : 'output_height']: 1 };
  const weights = g.op('RoiAlign', [lines, moved, g.filled(g.dim(y, 0), 0, 'int64')], attributes);
  return g.transpose(g.squeeze(weights, [alongRows ? 3 : 2]), [0, 2, 1]);
}

const roiAlign: GradientRule = (context) => {
  const {
    g,
    node,
    inputs: [x, , images],
    dy,
  } = context;
  if (attribute(node, 'mode', 'string', 'avg') !== 'avg')
    throw new NoGradient("only the mode 'avg' is supported");
  const [batch, channels, height, width] = range(0, 4).map((axis) => g.dim(x, axis));
  const matrix = (value: Value): Value => g.op('Flatten', [value], { axis: 2 });
  const columns = g.op('MatMul', [g.transpose(dy, [0, 2, 1, 3]), g.unsqueeze(roiWeights(context, 3), [1])]);
  const ownImage = g.unsqueeze(oneHot(g, images, batch, x.type), [1, 3]);
  const rows = g.mul(g.unsqueeze(roiWeights(context, 2), [2]), ownImage);
  const sums = g.op('Gemm', [matrix(rows), matrix(columns)], { transA: 1 });
  return [g.transpose(g.reshape(sums, [batch, height, channels, width]), [0, 2, 1, 3])];
};

/** MaxRoiPool gives no indices. Pooling each pixel's rank within its plane tells which pixel won each bin. */
const maxRoiPool: GradientRule = ({ g, node, inputs: [x, rois], dy }) => {
  const [batch, channels, area] = [g.dim(x, 0), g.dim(x, 1), g.mul(g.dim(x, 2), g.dim(x, 3))];
  const pixels = g.reshape(widened(g, x), [batch, channels, area]);
  // TopK puts the first of equal pixels first. Ranks count down to 1, which leaves 0 to empty bins.
  const order = g.ops('TopK', [pixels, g.ints(area)], { axis: 2 }, { outputs: 2 })[1];
  const countdown = g.expand(g.sub(area, g.iota(area)), g.shape(pixels));
  const ranks = g.op('ScatterElements', [countdown, order, countdown], { axis: 2 });
  const ranked = [reshapeLike(g, g.cast(ranks, 'float32'), x), g.cast(rois, 'float32')];
  const winners = g.cast(g.op('MaxRoiPool', ranked, node.attributes), 'int64');

  const slots = g.add(area, 1);
  const image = g.unsqueeze(g.cast(g.gather(rois, 0, 1), 'int64'), [1, 2, 3]);
  const plane = g.add(g.mul(image, channels), g.unsqueeze(g.iota(channels), [1, 2]));
  const flat = (value: Value): Value => g.reshape(value, [g.size(dy)]);
  const total = g.mul(g.mul(batch, channels), slots);
  const byRank = scatterAdd(g, g.ints(total), flat(g.add(g.mul(plane, slots), winners)), flat(dy), 0);
  return [
    reshapeLike(
      g,
      g.op('GatherElements', [g.reshape(byRank, [batch, channels, slots]), ranks], { axis: 2 }),
      x,
    ),
  ];
};

export const resamplingRules: GradientRules = { Resize: resize, RoiAlign: roiAlign, MaxRoiPool: maxRoiPool };
