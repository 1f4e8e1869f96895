import { moveAxis } from '../../../custom-ops/layers/blocks.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { formatDims, range, unknownDims } from '../../../graph/shapes/dims.js';
import {
  choice,
  dataFormat,
  described,
  int,
  intOrNone,
  ints,
  optional,
  text,
  type Described,
} from '../arguments.js';
import { perGroup } from '../spatial/convolution.js';
import { imageHint } from '../hint.js';
import { lowering, type Lowering, type Lowerings } from '../lowering.js';
import type { LoweringContext } from '../context.js';
import { areFixed, type Size } from '../sizes.js';

/** A permutation of the axes of `x`, or an empty list. */
export function fixedAxes(
  op: LoweringContext,
  x: Value,
  name: string,
  argument: readonly number[] | Described,
): number[] {
  const list = op.list(argument);
  if (!areFixed(list)) return op.fail(`the tensors that supply '${name}' must be among the weights`);
  if (list.length === 0) return [];
  const axes = list.map((axis) => op.axis(op.withRank(x, list.length), axis));
  if (new Set(axes).size < axes.length) op.fail(`'${name}' [${list}] repeats an axis`);
  return axes;
}

/** Makes one axis of the neighbouring `axes`. */
export function merge(g: GraphBuilder, op: LoweringContext, x: Value, axes: readonly number[]): Value {
  if (axes.length === 1) return x;
  if (axes[0] === 1 && axes.length === op.rank(x) - 1) return g.op('Flatten', [x], { axis: 1 });
  const shape = op.shape(x);
  return g.reshape(
    x,
    shape.toSpliced(axes[0], axes.length, op.sizes.product(axes.map((axis) => shape[axis]))),
  );
}

/** As `merge`, from `axis` to the end. The usual case needs no rank. */
function mergeFrom(g: GraphBuilder, op: LoweringContext, x: Value, axis: number): Value {
  if (!x.dims && axis === 1) return g.op('Flatten', [x], { axis });
  return axis === 0 ? g.reshape(x, [g.size(x)]) : merge(g, op, x, op.axesFrom(x, axis, -1));
}

/** Dragon leaves an axis alone unless its size is 1. An open size is taken to be 1 only when it is named. */
function squeeze(g: GraphBuilder, op: LoweringContext, given: readonly number[]): Value {
  const x = op.input(0);
  if (!x.dims) return given.length > 0 ? g.squeeze(x, given) : g.op('Squeeze', [x]);
  const named = given.map((axis) => op.axis(x, axis));
  const axes = x.dims.flatMap((size, axis) => {
    const dropped =
      given.length === 0 ? size === 1 : named.includes(axis) && (size === 1 || typeof size !== 'number');
    return dropped ? [axis] : [];
  });
  return axes.length > 0 ? g.squeeze(x, axes) : x;
}

function unsqueeze(g: GraphBuilder, op: LoweringContext, given: readonly number[]): Value {
  const x = op.input(0);
  const axes = given.map((axis) => op.looseAxis(x, axis, given.length));
  if (new Set(axes).size < axes.length) op.fail(`'axes' [${given}] repeats an axis`);
  return axes.length > 0 ? g.unsqueeze(x, axes) : x;
}

/** A 0 copies the size at its place, and a -1 takes what is left. */
export function reshapeTo(g: GraphBuilder, op: LoweringContext, x: Value, sizes: readonly Size[]): Value {
  if (sizes.filter((size) => size === -1).length > 1) op.fail("only one of 'dims' may be negative");
  if (x.dims && sizes.lastIndexOf(0) >= x.dims.length) {
    op.fail(`a 0 in 'dims' copies a size that shape ${formatDims(x.dims)} does not have`);
  }
  return g.op('Reshape', [x, g.ints(sizes)]);
}

const reshape = lowering({
  args: { dims: described(ints([])), shape_like: text('') },
  lower(g, op, { dims, shape_like }) {
    const x = op.input(0);
    const sizes = op.list(dims).map((size) => op.sizes.max(size, -1));
    if (sizes.length === 0 && shape_like) return g.reshape(x, g.shape(op.around.tensors.read(shape_like)));
    return reshapeTo(g, op, x, sizes);
  },
});

export const flatten2024 = lowering({
  args: { axis: int(0), end_axis: optional(int()) },
  lower(g, op, { axis, end_axis = -1 }) {
    const x = op.input(0);
    return end_axis === -1 ? mergeFrom(g, op, x, axis) : merge(g, op, x, op.axesBetween(x, axis, end_axis));
  },
});

function channelShuffle(fallbackAxis: number): Lowering {
  return lowering({
    args: { axis: int(fallbackAxis), group: int(1, 1) },
    keeps: 'shape',
    lower(g, op, { group, ...args }) {
      const x = op.input(0);
      const axis = op.axis(x, args.axis);
      const shape = op.shape(x);
      perGroup(op, x.dims![axis], group);
      const grouped = g.reshape(x, shape.toSpliced(axis, 1, group, op.sizes.div(shape[axis], group)));
      return g.reshape(moveAxis(g, grouped, axis, axis + 1), shape);
    },
  });
}

type BlockMove = (
  g: GraphBuilder,
  op: LoweringContext,
  x: Value,
  block: number,
  channelsMajor: boolean,
) => Value;

const depthToSpace: BlockMove = (g, op, x, blocksize, channelsMajor) => {
  perGroup(op, x.dims![1], blocksize * blocksize);
  return g.op('DepthToSpace', [x], { blocksize, mode: channelsMajor ? 'CRD' : 'DCR' });
};

/** ONNX's SpaceToDepth has one of the two orders only. */
const spaceToDepth: BlockMove = (g, op, x, block, channelsMajor) => {
  const [n, c, h, w] = op.shape(x);
  const [rows, columns] = [h, w].map((size) => op.sizes.div(size, block));
  const blocks = g.reshape(x, [n, c, rows, block, columns, block]);
  const moved = g.transpose(blocks, channelsMajor ? [0, 1, 3, 5, 2, 4] : [0, 3, 5, 1, 2, 4]);
  return g.reshape(moved, [n, op.sizes.mul(c, block * block), rows, columns]);
};

function blockMove(move: BlockMove): Lowering {
  return lowering({
    args: { block_size: int(2, 1), mode: choice(['DCR', 'CRD'], 'DCR'), data_format: dataFormat },
    expects: (args) => [imageHint(args.data_format)],
    lower(g, op, { block_size, mode, data_format }) {
      const axis = data_format === 'NCHW' ? 1 : 3;
      const x = moveAxis(g, op.withRank(op.float(0), 4), axis, 1);
      // With channels last, Dragon has the one order whatever the mode.
      return moveAxis(g, move(g, op, x, block_size, mode === 'CRD' && axis === 1), 1, axis);
    },
  });
}

export const reshapingLowerings: Lowerings = {
  Reshape: reshape,
  Shape: lowering({ lower: (g, op) => g.shape(op.input(0)) }),
  ExpandDims: lowering({ args: { axis: int(0) }, lower: (g, op, { axis }) => unsqueeze(g, op, [axis]) }),
  Unsqueeze: lowering({ args: { axes: ints() }, lower: (g, op, { axes }) => unsqueeze(g, op, axes) }),
  Squeeze: {
    2019: lowering({
      args: { axis: intOrNone() },
      lower: (g, op, { axis }) => squeeze(g, op, axis === null ? [] : [axis]),
    }),
    2024: lowering({ args: { axes: ints([]) }, lower: (g, op, { axes }) => squeeze(g, op, axes) }),
  },
  Flatten: {
    2019: lowering({
      args: { axis: int(0), num_axes: int(-1), keep_axes: intOrNone() },
      lower(g, op, { axis, num_axes, keep_axes }) {
        const x = op.input(0);
        if (keep_axes === null) {
          return num_axes < 1 ? mergeFrom(g, op, x, axis) : merge(g, op, x, op.axesFrom(x, axis, num_axes));
        }
        const y = mergeFrom(g, op, x, Math.max(keep_axes - 1, 0));
        return y.dims?.at(-1) === 1 ? g.squeeze(y, [-1]) : y;
      },
    }),
    2024: flatten2024,
  },
  Transpose: lowering({
    args: { perm: described(ints([])) },
    keeps: 'rank',
    expects: ({ perm }) => ('length' in perm && perm.length > 0 ? [{ dims: unknownDims(perm.length) }] : []),
    lower(g, op, { perm }) {
      const x = op.input(0);
      const axes = fixedAxes(op, x, 'perm', perm);
      return g.transpose(x, axes.length > 0 ? axes : range(0, op.rank(x)).reverse());
    },
  }),
  ChannelShuffle: { 2019: channelShuffle(0), 2024: channelShuffle(-1) },
  DepthToSpace: blockMove(depthToSpace),
  SpaceToDepth: blockMove(spaceToDepth),
};
