import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { formatDims, range } from '../../../graph/shapes/dims.js';
import { choice, dataFormat, described, flag, float, floats, ints, text } from '../arguments.js';
import { channelsFirst } from '../channels.js';
import { imageHint } from '../hint.js';
import { lowering, NO_FLOAT64, type Lowering, type Lowerings } from '../lowering.js';
import type { LoweringContext } from '../context.js';
import type { Size } from '../sizes.js';
import { perAxis } from './window.js';

/** The new size of one spatial axis, with its ratio to the old one where that is a whole number. */
interface Target {
  size: Size;
  factor?: number;
}

function targetOfSize(op: LoweringContext, x: Value, axis: number, size: Size): Target {
  if (typeof size !== 'number') return { size };
  if (size < 1) op.fail(`it would resize ${formatDims(x.dims)} to a size of ${size}`);
  const factor = size / Number(x.dims![axis]);
  return typeof x.dims![axis] === 'number' && Number.isInteger(factor) ? { size, factor } : { size };
}

/** Dragon multiplies in float32 and truncates. */
function targetOfScale(
  g: GraphBuilder,
  op: LoweringContext,
  x: Value,
  axis: number,
  scale: number | Value,
): Target {
  const old = op.sizes.of(x, axis);
  if (typeof scale === 'number') {
    if (scale <= 0) op.fail('it needs a size, a tensor to take the size from, or positive factors');
    if (Number.isInteger(scale)) return { size: op.sizes.mul(old, scale), factor: scale };
    if (typeof old === 'number')
      return targetOfSize(op, x, axis, Math.trunc(Math.fround(old * Math.fround(scale))));
  }
  return { size: g.cast(g.mul(g.cast(g.ints([old]), 'float32'), scale), 'int64') };
}

function resizeNode(
  g: GraphBuilder,
  x: Value,
  targets: readonly Target[],
  attributes: Record<string, string>,
): Value {
  const factors = targets.flatMap(({ factor }) => factor ?? []);
  if (factors.length === targets.length) {
    return g.op('Resize', [x, undefined, g.vector([1, 1, ...factors])], attributes);
  }
  const sizes = g.ints([g.shape(x, 0, 2), ...targets.map(({ size }) => size)]);
  return g.op('Resize', [x, undefined, undefined, sizes], attributes);
}

/** `floor(i * (old / size))` in float32. ONNX divides by `size / old`, which can round to the next pixel. */
function nearestIndices(g: GraphBuilder, old: Size, size: Size): Value {
  const [from, to] = [old, size].map((length) => g.cast(g.ints([length]), 'float32'));
  const positions = g.mul(g.cast(g.iota(size), 'float32'), g.div(from, to));
  return g.cast(g.min(positions, g.sub(from, 1)), 'int32');
}

function nearest(g: GraphBuilder, op: LoweringContext, x: Value, targets: readonly Target[]): Value {
  // Where float32 rounds 1 / factor down, Dragon's product can fall short of a whole number.
  if (targets.every(({ factor }) => factor && Math.fround(1 / factor) * factor >= 1)) {
    const attributes = {
      mode: 'nearest',
      nearest_mode: 'floor',
      coordinate_transformation_mode: 'asymmetric',
    };
    return resizeNode(g, x, targets, attributes);
  }
  // The last axis is gathered element by element, so it goes first, before the others have grown.
  return targets.reduceRight(
    (y, { size }, i) => g.gather(y, nearestIndices(g, op.sizes.of(x, i + 2), size), i + 2),
    x,
  );
}

function linear(g: GraphBuilder, x: Value, targets: readonly Target[], coordinates: string): Value {
  const attributes = { mode: 'linear', coordinate_transformation_mode: coordinates };
  if (targets.length > 1) return resizeNode(g, x, targets, attributes);
  return g.squeeze(resizeNode(g, g.unsqueeze(x, [2]), [{ size: 1, factor: 1 }, ...targets], attributes), [2]);
}

/** Bilinear, with the corner pixels of the result on those of `x`. */
export function resizeAligned(g: GraphBuilder, op: LoweringContext, x: Value, sizes: readonly Size[]): Value {
  return linear(
    g,
    x,
    sizes.map((size, i) => targetOfSize(op, x, i + 2, size)),
    'align_corners',
  );
}

function resize2019(interpolate: typeof nearest): Lowering {
  return lowering({
    args: {
      dsize: described(ints([], 1)),
      shape_like: text(''),
      fy: float(-1),
      fx: float(-1),
      data_format: dataFormat,
    },
    viaFloat32: NO_FLOAT64,
    expects: (args) => [imageHint(args.data_format)],
    lower: (g, op, { dsize, shape_like, fy, fx, data_format }) =>
      channelsFirst(g, op, op.withRank(op.float(0), 4), data_format, (x) => {
        let sizes = op.list(dsize);
        if (sizes.length === 0 && shape_like) {
          const like = op.withRank(op.around.tensors.read(shape_like, imageHint(data_format)), 4);
          sizes = (data_format === 'NCHW' ? [2, 3] : [1, 2]).map((axis) => op.sizes.of(like, axis));
        }
        const targets =
          sizes.length > 0
            ? perAxis(op, 'dsize', sizes, 2).map((size, i) => targetOfSize(op, x, i + 2, size))
            : [fy, fx].map((scale, i) => targetOfScale(g, op, x, i + 2, scale));
        return interpolate(g, op, x, targets);
      }),
  });
}

const resize2024 = lowering({
  args: {
    sizes: described(ints([])),
    scales: described(floats([])),
    mode: choice(['NEAREST', 'LINEAR'], 'NEAREST'),
    align_corners: flag(false),
    data_format: dataFormat,
  },
  viaFloat32: NO_FLOAT64,
  keeps: 'rank',
  expects: ({ sizes, scales, data_format }) =>
    [sizes, scales].some((list) => 'length' in list && list.length === 2) ? [imageHint(data_format)] : [],
  lower: (g, op, args) =>
    channelsFirst(g, op, op.float(0), args.data_format, (x) => {
      const axes = range(2, op.rank(x));
      if (axes.length === 0) op.fail(`shape ${formatDims(x.dims)} has no spatial axis`);
      const spatial = (name: string, list: Size[]): Size[] => {
        const first = args.data_format === 'NCHW' ? 2 : 1;
        const forEveryAxis = list.length === axes.length + 2;
        return perAxis(op, name, forEveryAxis ? list.slice(first, first + axes.length) : list, axes.length);
      };
      const sizes = op.list(args.sizes);
      const targets =
        sizes.length > 0
          ? spatial('sizes', sizes).map((size, i) => targetOfSize(op, x, axes[i], size))
          : spatial('scales', op.list(args.scales, 'float32')).map((scale, i) =>
              targetOfScale(g, op, x, axes[i], scale),
            );
      if (args.mode === 'NEAREST') return nearest(g, op, x, targets);
      return linear(g, x, targets, args.align_corners ? 'align_corners' : 'half_pixel');
    }),
});

export const resizeLowerings: Lowerings = {
  NNResize: resize2019(nearest),
  BilinearResize: resize2019((g, _op, x, targets) => linear(g, x, targets, 'asymmetric')),
  Resize: resize2024,
};
