import { formatDims, range } from '../../../graph/shapes/dims.js';
import { choice, flag, int, ints, optional } from '../arguments.js';
import { perGroup } from '../spatial/convolution.js';
import { imageHint } from '../hint.js';
import { lowering, type Lowering } from '../lowering.js';
import { OPERATIONS_2019, topK } from '../math/reductions.js';
import { flatten2024, reshapeTo } from '../arrays/reshaping.js';
import { cropLike } from '../arrays/slicing.js';

/** Replaces `num_axes` axes from `axis`, which may also be the place after the last. */
const reshape = lowering({
  args: { dims: ints([], -1), axis: int(0), num_axes: int(-1, -1) },
  lower(g, op, { dims, axis, num_axes }) {
    const x = op.input(0);
    const start = axis === 0 ? 0 : op.axis(x.dims ? x : op.failForRank(), axis, 1);
    if (start + num_axes > Number(x.dims?.length))
      op.fail(`${num_axes} axes from axis ${axis} do not fit shape ${formatDims(x.dims)}`);
    const after = num_axes < 0 ? [] : range(start + num_axes, op.rank(x)).map((kept) => op.sizes.of(x, kept));
    return reshapeTo(g, op, x, [...range(0, start).fill(0), ...dims, ...after]);
  },
});

/** The axes that `order` leaves out follow it. */
const permute = lowering({
  args: { order: ints([], 0) },
  keeps: 'rank',
  lower(g, op, { order }) {
    const given = op.input(0);
    const x = given.dims ? given : op.withRank(given, order.length);
    if (new Set(order.map((axis) => op.axis(x, axis))).size < order.length)
      op.fail(`'order' [${order}] repeats an axis`);
    return g.transpose(x, [...new Set([...order, ...range(0, op.rank(x))])]);
  },
});

const crop = lowering({
  inputs: [2, 2],
  args: { axis: int(2), offset: ints([], 0) },
  lower(g, op, { axis, offset }) {
    const { length } = op.axesFrom(op.input(0), axis, -1);
    if (offset.length > 1 && offset.length !== length)
      op.fail(`'offset' has ${offset.length} values for ${length} axes`);
    return cropLike(g, op, axis, offset, op.operator.inputs[1]);
  },
});

const cropCenter = lowering({
  args: { crop_size: ints(undefined, 0) },
  keeps: 'rank',
  lower(g, op, { crop_size: margins }) {
    const x = op.withRank(op.input(0), margins.length);
    if (margins.some((margin, axis) => margin > 0 && 2 * margin >= Number(x.dims![axis] ?? NaN)))
      op.fail(`'crop_size' [${margins}] leaves nothing of ${formatDims(x.dims)}`);
    const axes = range(0, margins.length).filter((axis) => margins[axis] > 0);
    const starts = axes.map((axis) => margins[axis]);
    return axes.length > 0
      ? g.slice(
          x,
          starts,
          starts.map((margin) => -margin),
          axes,
        )
      : x;
  },
});

/** Darknet moves the values as if the bottom had the top's layout, so this is not SpaceToDepth. */
const reorg = lowering({
  args: { stride: int(undefined, 1) },
  expects: () => [imageHint('NCHW')],
  lower(g, op, { stride }) {
    const { sizes } = op;
    const x = op.withRank(op.input(0), 4);
    const [n, c, h, w] = op.shape(x);
    perGroup(op, x.dims![1], stride ** 2);
    if ([h, w].some((size) => typeof size === 'number' && size % stride !== 0))
      op.fail(`a 'stride' of ${stride} does not divide the sides of ${formatDims(x.dims)}`);
    const blocks = g.reshape(x, [n, sizes.div(c, stride ** 2), h, stride, w, stride]);
    const shape = [n, sizes.mul(c, stride ** 2), sizes.div(h, stride), sizes.div(w, stride)];
    return g.reshape(g.transpose(blocks, [0, 3, 5, 1, 2, 4]), shape);
  },
});

/** Over `axis` and all later axes. */
const reduction = lowering({
  args: { axis: int(0), operation: choice(['SUM', 'MEAN', 'ASUM', 'SUMSQ'], 'SUM') },
  lower(g, op, { axis, operation }) {
    const x = op.float(0);
    return g.reduce(OPERATIONS_2019[operation], x, axis === 0 ? undefined : op.axesFrom(x, axis, -1));
  },
});

/** Indices in the data's type. With no axis it takes each sample whole, and gives indices before values. */
const argMax = lowering({
  args: { axis: optional(int()), top_k: int(1, 1), out_max_val: flag(false) },
  lower(g, op, { axis, top_k, out_max_val }) {
    const x = op.float(0);
    if (axis !== undefined && top_k === 1 && !out_max_val)
      return g.cast(g.op('ArgMax', [x], { axis: op.looseAxis(x, axis) }), x.type);
    const rows = axis === undefined ? g.op('Flatten', [x], { axis: 1 }) : x;
    const [values, places] = topK(g, op, rows, axis ?? 1, top_k, true);
    const indices = g.cast(places, x.type);
    if (axis !== undefined) return out_max_val ? values : indices;
    const parts = out_max_val ? [indices, values] : [indices];
    return g.concat(
      parts.map((part) => g.unsqueeze(part, [1, ...range(3, op.rank(x))])),
      1,
    );
  },
});

export const arrayLowerings: Record<string, Lowering> = {
  Reshape: reshape,
  Flatten: flatten2024,
  Permute: permute,
  Crop: crop,
  CropCenter: cropCenter,
  Reorg: reorg,
  Reduction: reduction,
  ArgMax: argMax,
};
