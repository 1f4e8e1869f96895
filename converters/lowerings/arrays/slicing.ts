import { END, type GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { formatDims, range, unknownDims } from '../../../graph/shapes/dims.js';
import { choice, described, flag, float, int, intOrNone, ints, text, type Described } from '../arguments.js';
import { select } from '../math/arithmetic.js';
import { readOperands } from '../math/broadcast.js';
import type { Hint } from '../hint.js';
import { lowering, MANY, type Lowering, type Lowerings } from '../lowering.js';
import type { LoweringContext } from '../context.js';
import { areFixed, type Size } from '../sizes.js';

// Operators that cut tensors apart, join them, or grow them.

/** A length below zero runs to the end, and a length of zero takes one element and drops its axis. */
function crop(
  g: GraphBuilder,
  op: LoweringContext,
  x: Value,
  starts: readonly Size[],
  lengths: readonly Size[],
): Value {
  const { sizes } = op;
  const count = Math.min(Math.max(starts.length, lengths.length), x.dims?.length ?? Infinity);
  const cuts = range(0, count).flatMap((axis) => {
    const [start, length] = [starts[axis] ?? 0, lengths[axis] ?? -1];
    const whole = typeof length === 'number' && length < 0;
    if (start === 0 && whole) return [];
    const end = whole
      ? END
      : sizes.ifNegative(length, sizes.of(x, axis), sizes.add(start, sizes.max(length, 1)));
    const bounds = [start, whole ? sizes.add(start, 1) : end];
    if (areFixed(bounds) && (bounds[0] < 0 || bounds[1] > Number(x.dims?.[axis] ?? Infinity))) {
      op.fail(
        `elements ${bounds[0]} to ${bounds[1] - 1} of axis ${axis} lie outside shape ${formatDims(x.dims)}`,
      );
    }
    return [{ axis, start, end }];
  });
  if (cuts.length === 0) return x;
  const y = g.slice(
    x,
    cuts.map(({ start }) => start),
    cuts.map(({ end }) => end),
    cuts.map(({ axis }) => axis),
  );
  const dropped = range(0, count).filter((axis) => lengths[axis] === 0);
  return dropped.length > 0 ? g.squeeze(y, dropped) : y;
}

/** The first input, with the second broadcast over the part that `crop` would take. */
function assign(
  g: GraphBuilder,
  op: LoweringContext,
  starts: readonly Size[],
  lengths: readonly Size[],
): Value {
  const { sizes } = op;
  const x = op.withLeastRank(op.input(0), 1);
  const part = op.shape(
    crop(
      g,
      op,
      x,
      starts,
      lengths.map((length) => (length === 0 ? 1 : length)),
    ),
  );
  const before = part.map((_, axis) => starts[axis] ?? 0);
  const after = op.shape(x).map((size, axis) => sizes.sub(size, sizes.add(part[axis], before[axis])));
  const spread = (value: Value): Value => g.op('Pad', [g.expand(value, part), g.ints([...before, ...after])]);
  const given = op.input(1, { type: x.type });
  if (Number(given.dims?.length) > part.length)
    op.fail(`values of shape ${formatDims(given.dims)} do not fit into ${formatDims(x.dims)}`);
  const values = spread(g.cast(given, x.type));
  return g.assume(select(g, spread(g.scalar(1)), values, x), x.dims!);
}

export function cropLike(
  g: GraphBuilder,
  op: LoweringContext,
  first: number,
  offsets: readonly number[],
  name: string,
): Value {
  const x = op.input(0);
  const rank = op.rank(x);
  if (!name) op.fail("'start_axis' needs 'shape_like'");
  const like = op.withRank(op.around.tensors.read(name, { dims: unknownDims(rank) }), rank);
  const axes = op.axesFrom(x, first, -1);
  const starts = axes.map((_, i) => offsets[i] ?? offsets.at(-1) ?? 0);
  const ends = axes.map((axis, i) => op.sizes.add(op.sizes.of(like, axis), starts[i]));
  if (ends.some((end, i) => starts[i] < 0 || (typeof end === 'number' && end > Number(x.dims![axes[i]])))) {
    op.fail(`shape ${formatDims(like.dims)} at offsets [${starts}] does not fit into ${formatDims(x.dims)}`);
  }
  return g.slice(x, starts, ends, axes);
}

/** One part for each output: of the given lengths, or else equal but for a shorter last one. */
function split(
  g: GraphBuilder,
  op: LoweringContext,
  x: Value,
  axis: number,
  given?: readonly Size[],
): Value[] {
  const { sizes } = op;
  const outputs = op.operator.outputs.length;
  const whole = sizes.of(x, axis);
  const chunk = sizes.div(sizes.add(whole, outputs - 1), outputs);
  const lengths =
    given ?? range(0, outputs).map((i) => (i < outputs - 1 ? chunk : sizes.sub(whole, sizes.mul(chunk, i))));
  const rest = lengths.reduce((left, length) => sizes.sub(left, length), whole);
  if (
    lengths.length !== outputs ||
    [...lengths, sizes.add(rest, 1)].some((size) => typeof size === 'number' && size < 1)
  ) {
    op.fail(`axis ${axis} of ${formatDims(x.dims)} cannot be split into ${outputs} such parts`);
  }
  // Dragon lets the parts stop short of the end; ONNX does not.
  const all = rest === 0 || !given ? lengths : [...lengths, rest];
  return g.ops('Split', [x, g.ints(all)], { axis }, { outputs: all.length }).slice(0, outputs);
}

const slice2019 = lowering({
  args: { axis: int(0), num_slices: int(1), slice_points: ints([], 0) },
  keeps: 'rank',
  lower(g, op, { slice_points: points, ...args }) {
    const x = op.input(0);
    const axis = op.looseAxis(x, args.axis);
    if (points.length === 0) return split(g, op, x, axis);
    const ends = [...points, op.sizes.of(x, axis)];
    return split(
      g,
      op,
      x,
      axis,
      ends.map((end, i) => op.sizes.sub(end, points[i - 1] ?? 0)),
    );
  },
});

const cropArguments = { starts: described(ints([])), sizes: described(ints([])) };

const PAD_MODES = { CONSTANT: 'constant', REFLECT: 'reflect', EDGE: 'edge' };
const padArguments = { mode: choice(['CONSTANT', 'REFLECT', 'EDGE'], 'CONSTANT'), value: float(0) };

function pad(
  g: GraphBuilder,
  op: LoweringContext,
  pads: readonly Size[],
  args: { mode: keyof typeof PAD_MODES; value: number },
): Value {
  const x = op.withRank(op.input(0), Math.ceil(pads.length / 2));
  if (pads.length % 2 === 1) op.fail('it needs two pads for each axis');
  const outreaches = (amount: Size, i: number): boolean =>
    typeof amount === 'number' && amount > 0 && amount >= Number(x.dims![i % op.rank(x)] ?? Infinity);
  if (args.mode === 'REFLECT' && pads.some(outreaches))
    op.fail(`a reflected pad must be shorter than its axis of ${formatDims(x.dims)}`);
  const value = args.mode === 'CONSTANT' ? g.scalar(args.value, x.type) : undefined;
  return g.op('Pad', [x, g.ints(pads), value], { mode: PAD_MODES[args.mode] });
}

function rankHint(list: readonly number[] | Described, perAxis: number = 1): Hint[] {
  return 'length' in list ? [{ dims: unknownDims(Math.ceil(list.length / perAxis)) }] : [];
}

function joining(addsAxis: boolean): Lowering {
  return lowering({
    inputs: [1, MANY],
    args: { axis: int(0) },
    keeps: addsAxis ? undefined : 'rank',
    lower(g, op, args) {
      const parts = op.withOneRank(readOperands(g, op, range(0, op.operator.inputs.length)));
      const axis = op.looseAxis(parts[0], args.axis, Number(addsAxis));
      return g.concat(addsAxis ? parts.map((part) => g.unsqueeze(part, [axis])) : parts, axis);
    },
  });
}

export const slicingLowerings: Lowerings = {
  Concat: joining(false),
  Stack: joining(true),
  Crop: lowering({
    args: { ...cropArguments, start_axis: int(-1), offsets: ints([]), shape_like: text('') },
    lower: (g, op, { starts, sizes, start_axis, offsets, shape_like }) =>
      start_axis >= 0
        ? cropLike(g, op, start_axis, offsets, shape_like)
        : crop(g, op, op.input(0), op.list(starts), op.list(sizes)),
  }),
  Slice: {
    2019: slice2019,
    2024: lowering({
      args: cropArguments,
      lower: (g, op, { starts, sizes }) => crop(g, op, op.input(0), op.list(starts), op.list(sizes)),
    }),
  },
  Assign: {
    2024: lowering({
      inputs: [2, 2],
      args: cropArguments,
      keeps: 'shape',
      lower: (g, op, { starts, sizes }) => assign(g, op, op.list(starts), op.list(sizes)),
    }),
  },
  Split: lowering({
    args: { axis: int(0), split: described(ints([])), keepdims: flag(true) },
    lower(g, op, { keepdims, ...args }) {
      const x = op.input(0);
      const axis = keepdims ? op.looseAxis(x, args.axis) : op.axis(x, args.axis);
      const lengths = op.list(args.split);
      const parts = split(g, op, x, axis, lengths.length > 0 ? lengths : undefined);
      const isThick = ({ dims }: Value): boolean => typeof dims?.[axis] === 'number' && dims[axis] !== 1;
      return parts.map((part) => (keepdims || isThick(part) ? part : g.squeeze(part, [axis])));
    },
  }),
  Pad: {
    2019: lowering({
      args: { ...padArguments, pad_l: ints(), pad_r: ints([]) },
      expects: ({ pad_l }) => rankHint(pad_l),
      lower(g, op, { pad_l, pad_r, ...args }) {
        if (pad_r.length > 0 && pad_r.length !== pad_l.length)
          op.fail("'pad_l' and 'pad_r' differ in length");
        return pad(g, op, [...pad_l, ...(pad_r.length > 0 ? pad_r : pad_l)], args);
      },
    }),
    2024: lowering({
      args: { ...padArguments, pads: described(ints()) },
      expects: ({ pads }) => rankHint(pads, 2),
      lower: (g, op, { pads, ...args }) => pad(g, op, op.list(pads), args),
    }),
  },
  Tile: {
    2019: lowering({
      args: { multiples: described(ints(undefined, 0)) },
      expects: ({ multiples }) => rankHint(multiples),
      lower(g, op, { multiples }) {
        const repeats = op.list(multiples);
        return g.op('Tile', [op.withRank(op.input(0), repeats.length), g.ints(repeats)]);
      },
    }),
    2024: lowering({
      args: { repeats: described(ints(undefined, 0)) },
      lower(g, op, args) {
        const x = op.input(0);
        const repeats = op.list(args.repeats);
        const missing = range(0, repeats.length - op.rank(x));
        const ones = range(repeats.length, op.rank(x)).map(() => 1);
        return g.op('Tile', [
          missing.length > 0 ? g.unsqueeze(x, missing) : x,
          g.ints([...ones, ...repeats]),
        ]);
      },
    }),
  },
  Repeat: lowering({
    args: { axis: intOrNone(), repeats: described(int(1, 1)) },
    lower(g, op, args) {
      const x = args.axis === null ? g.reshape(op.input(0), [-1]) : op.input(0);
      const axis = op.axis(x, args.axis ?? 0);
      const [repeats] = op.list(typeof args.repeats === 'number' ? [args.repeats] : args.repeats);
      const shape = op.shape(x);
      const copies = g.expand(g.unsqueeze(x, [axis + 1]), shape.toSpliced(axis + 1, 0, repeats));
      return g.reshape(copies, shape.with(axis, op.sizes.mul(shape[axis], repeats)));
    },
  }),
  Expand: lowering({
    args: { dims: described(ints()) },
    // A negative size keeps the old one, as broadcasting against 1 does.
    lower: (g, op, { dims }) =>
      g.expand(
        op.input(0),
        op.list(dims).map((size) => op.sizes.ifNegative(size, 1, size)),
      ),
  }),
};
