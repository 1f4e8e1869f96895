import { END, type GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { range } from '../../../graph/shapes/dims.js';
import { isFloat } from '../../../graph/tensor/data-type.js';
import { described, flag, float, int, ints, optional } from '../arguments.js';
import type { Hint } from '../hint.js';
import { lowering, type Lowering, type Lowerings } from '../lowering.js';
import { merge } from './reshaping.js';
import type { LoweringContext } from '../context.js';
import type { Size } from '../sizes.js';

const withIndices = { inputs: [2, 2], expects: (): Hint[] => [{}, { type: 'int64' }] } as const;

function indicesOf(g: GraphBuilder, op: LoweringContext): Value {
  const indices = op.input(1);
  return indices.type === 'int32' ? indices : g.cast(indices, 'int64');
}

/** A row of coordinates for each element that is not zero. */
function nonZero(g: GraphBuilder, x: Value): Value {
  return g.transpose(g.op('NonZero', [g.cast(x, 'bool')]), [1, 0]);
}

const maskedSelect = lowering({
  inputs: [2, 2],
  expects: () => [{}, { type: 'bool' }],
  lower(g, op) {
    const [x, mask] = [0, 1].map((index) => g.reshape(op.input(index), [-1]));
    return g.gather(x, g.squeeze(nonZero(g, mask), [1]));
  },
});

function scatter(reduction: 'none' | 'add'): Lowering {
  return lowering({
    ...withIndices,
    inputs: [3, 3],
    args: { axis: int(0) },
    keeps: 'rank',
    lower(g, op, { axis }) {
      const x = op.input(0);
      const [, indices, given] = op.withOneRank([x, indicesOf(g, op), op.input(2, { type: x.type })]);
      const type = x.type === 'float16' ? 'float32' : x.type;
      // Dragon takes more values than indices, and uses their leading corner.
      const corner = g.shape(indices);
      const values = g.slice(given, g.mul(corner, 0), corner);
      const inputs = [g.cast(x, type), indices, g.cast(values, type)];
      return g.cast(g.op('ScatterElements', inputs, { axis: op.looseAxis(x, axis), reduction }), x.type);
    },
  });
}

function roll(g: GraphBuilder, op: LoweringContext, x: Value, axis: number, shift: Size): Value {
  const length = op.sizes.of(x, axis);
  const cut = op.sizes.sub(length, op.sizes.mod(shift, op.sizes.max(length, 1)));
  const rolled = g.concat([g.slice(x, [cut], [END], [axis]), g.slice(x, [0], [cut], [axis])], axis);
  return x.dims ? g.assume(rolled, x.dims) : rolled;
}

export const indexingLowerings: Lowerings = {
  MaskedSelect: maskedSelect,
  BooleanMask: maskedSelect,
  ScatterElements: scatter('none'),
  ScatterAdd: scatter('add'),
  NonZero: lowering({ lower: (g, op) => nonZero(g, op.input(0)) }),
  IndexSelect: lowering({
    ...withIndices,
    args: { axis: int(0) },
    lower: (g, op, { axis }) => g.gather(op.input(0), indicesOf(g, op), op.looseAxis(op.input(0), axis)),
  }),
  Gather: lowering({
    ...withIndices,
    args: { axis: int(0), end_axis: optional(int()) },
    lower(g, op, { axis, end_axis = axis }) {
      const x = op.input(0);
      const axes = axis === end_axis ? [op.looseAxis(x, axis)] : op.axesBetween(x, axis, end_axis);
      return g.gather(merge(g, op, x, axes), indicesOf(g, op), axes[0]);
    },
  }),
  GatherElements: lowering({
    ...withIndices,
    args: { axis: int(0) },
    keeps: 'rank',
    lower: (g, op, { axis }) =>
      g.op('GatherElements', op.withOneRank([op.input(0), indicesOf(g, op)]), {
        axis: op.looseAxis(op.input(0), axis),
      }),
  }),
  OneHot: lowering({
    args: { depth: int(undefined, 1), on_value: float(1), off_value: float(0) },
    lower(g, op, { depth, on_value, off_value }) {
      const x = op.input(0, { type: 'int64' });
      const hot = g.equal(g.unsqueeze(g.cast(x, 'int64'), [-1]), g.iota(depth));
      const type = isFloat(x.type) ? x.type : 'int64';
      return g.cast(g.where(hot, g.scalar(on_value, type), off_value), x.type);
    },
  }),
  Trilu: lowering({
    args: { k: int(0), upper: flag(false) },
    keeps: 'shape',
    lower: (g, op, { k, upper }) =>
      g.op('Trilu', [op.withLeastRank(op.input(0), 2), g.scalar(k, 'int64')], { upper }),
  }),
  Reverse: lowering({
    args: { axes: ints([]) },
    keeps: 'shape',
    lower(g, op, args) {
      const x = op.input(0);
      const axes = [...new Set(args.axes.map((axis) => op.looseAxis(x, axis)))];
      const each = (value: number): number[] => axes.map(() => value);
      return axes.length > 0 ? g.slice(x, each(-1), each(-END), axes, each(-1)) : x;
    },
  }),
  Roll: lowering({
    args: { axes: ints([]), shifts: described(ints()) },
    keeps: 'shape',
    lower(g, op, { axes, ...args }) {
      const x = op.input(0);
      const shifts = op.list(args.shifts);
      if (shifts.length !== Math.max(axes.length, 1)) op.fail("it needs one of 'shifts' for each of 'axes'");
      if (axes.length === 0) return g.reshape(roll(g, op, g.reshape(x, [-1]), 0, shifts[0]), g.shape(x));
      return range(0, axes.length).reduce((y, i) => roll(g, op, y, op.looseAxis(x, axes[i]), shifts[i]), x);
    },
  }),
};
