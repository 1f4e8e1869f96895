import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { formatDims } from '../../../graph/shapes/dims.js';
import { bytesPerElement, isFloat, type DataType } from '../../../graph/tensor/data-type.js';
import { choice, flag, int, intOrNone, ints } from '../arguments.js';
import { lowering, type Lowering, type Lowerings } from '../lowering.js';
import type { LoweringContext } from '../context.js';
import type { Size } from '../sizes.js';

/** Reduces over `axes`, or over all when it is undefined. */
type Reducer = (g: GraphBuilder, x: Value, axes: number[] | undefined, keepDims: boolean) => Value;

const node =
  (opType: string): Reducer =>
  (g, x, axes, keepDims) =>
    g.reduce(opType, x, axes, keepDims);

const variance: Reducer = (g, x, axes, keepDims) => {
  const centred = g.sub(x, g.mean(x, axes, true));
  return g.mean(g.mul(centred, centred), axes, keepDims);
};

/** onnxruntime sums nothing narrower than int32, and float16 cannot hold a long sum. */
function widened(g: GraphBuilder, x: Value): Value {
  if (x.type === 'float16') return g.cast(x, 'float32');
  return isFloat(x.type) || x.type === 'int64' ? x : g.cast(x, 'int32');
}

function axesOf(op: LoweringContext, x: Value, axes: readonly number[]): number[] | undefined {
  return axes.length > 0 ? [...new Set(axes.map((axis) => op.looseAxis(x, axis)))] : undefined;
}

function reduce(
  g: GraphBuilder,
  op: LoweringContext,
  reducer: Reducer,
  axes: readonly number[],
  keepDims: boolean,
): Value {
  const x = op.input(0);
  return g.cast(reducer(g, widened(g, x), axesOf(op, x, axes), keepDims), x.type);
}

/** Without `keep_dims`, the 2019 release drops every axis of size 1, reduced or not. */
function squeezed2019(g: GraphBuilder, y: Value, keepDims: boolean): Value {
  const ones = y.dims?.flatMap((size, axis) => (size === 1 ? [axis] : [])) ?? [];
  return keepDims || ones.length === 0 ? y : g.squeeze(y, ones);
}

function moments(g: GraphBuilder, op: LoweringContext, axes: readonly number[], keepDims: boolean): Value[] {
  const data = op.input(0);
  const x = data.type === 'float64' ? data : g.cast(data, 'float32');
  return [node('ReduceMean'), variance].map((reducer) => reducer(g, x, axesOf(op, x, axes), keepDims));
}

const arguments2019 = { axes: ints([]), keep_dims: flag(false) };
const arguments2024 = { axes: ints([]), keepdims: flag(false) };

function reduction(reducer: Reducer): Lowering {
  return lowering({
    args: arguments2024,
    lower: (g, op, { axes, keepdims }) => reduce(g, op, reducer, axes, keepdims),
  });
}

function argReduction(opType: string): Lowering {
  return lowering({
    args: { axis: int(0), keepdims: flag(false) },
    lower: (g, op, { axis, keepdims }) =>
      g.op(opType, [op.input(0)], { axis: op.looseAxis(op.input(0), axis), keepdims }),
  });
}

/** The values and their indices. */
export function topK(
  g: GraphBuilder,
  op: LoweringContext,
  x: Value,
  axis: number,
  k: Size,
  largest: boolean,
): Value[] {
  const length = x.dims?.at(op.looseAxis(x, axis));
  if (typeof k === 'number' && typeof length === 'number' && k > length) {
    op.fail(`axis ${axis} of ${formatDims(x.dims)} has fewer than ${k} elements`);
  }
  return g.ops('TopK', [x, g.ints([k])], { axis, largest }, { outputs: 2 });
}

const scanArguments = { axis: int(0), exclusive: flag(false), reverse: flag(false) };

const LARGEST_FLOATS: Partial<Record<DataType, number>> = {
  float16: 65504,
  float32: 3.4028234663852886e38,
  float64: Number.MAX_VALUE,
};

function rangeOf(type: DataType): Record<'lowest' | 'highest', number> {
  const largest = LARGEST_FLOATS[type];
  if (largest) return { lowest: -largest, highest: largest };
  const count = type === 'bool' ? 2 : 2 ** (8 * bytesPerElement(type));
  return type.startsWith('int')
    ? { lowest: -count / 2, highest: count / 2 - 1 }
    : { lowest: 0, highest: count - 1 };
}

/** Values only, with no gradient. An exclusive scan starts from the type's lowest or highest number. */
function runningExtreme(kind: 'max' | 'min'): Lowering {
  return lowering({
    args: scanArguments,
    keeps: 'shape',
    lower(g, op, { exclusive, reverse, ...args }) {
      const data = op.input(0);
      const x = widened(g, data);
      const axis = op.looseAxis(x, args.axis);
      const first = g.gather(x, reverse ? -1 : 0, axis);
      const bound = rangeOf(data.type)[kind === 'max' ? 'lowest' : 'highest'];
      const body = g.subgraph([{ type: x.type }, { type: x.type }], (step, [before, next]) => {
        const after = step[kind](before, next);
        return [after, exclusive ? before : after];
      });
      const [axes, directions] = [[axis], [Number(reverse)]];
      const [, y] = g.ops(
        'Scan',
        [exclusive ? g.filled(g.shape(first), bound, x.type) : first, x],
        {
          body,
          num_scan_inputs: 1,
          scan_input_axes: axes,
          scan_output_axes: axes,
          scan_input_directions: directions,
          scan_output_directions: directions,
        },
        { outputs: 2 },
      );
      return g.stopGradient(g.cast(g.reshape(y, g.shape(x)), data.type));
    },
  });
}

export const OPERATIONS_2019 = {
  SUM: 'ReduceSum',
  MEAN: 'ReduceMean',
  ASUM: 'ReduceL1',
  SUMSQ: 'ReduceSumSquare',
};

export const reductionLowerings: Lowerings = {
  Reduce: lowering({
    args: { ...arguments2019, operation: choice(['SUM', 'MEAN', 'ASUM', 'SUMSQ'], 'SUM') },
    lower: (g, op, { axes, keep_dims, operation }) =>
      squeezed2019(g, reduce(g, op, node(OPERATIONS_2019[operation]), axes, keep_dims), keep_dims),
  }),
  ReduceSum: reduction(node('ReduceSum')),
  ReduceMean: reduction(node('ReduceMean')),
  ReduceMax: reduction(node('ReduceMax')),
  ReduceMin: reduction(node('ReduceMin')),
  ReduceL1: reduction(node('ReduceL1')),
  ReduceL2: reduction(node('ReduceL2')),
  ReduceVar: reduction(variance),
  Moments: {
    2019: lowering({
      args: arguments2019,
      lower: (g, op, { axes, keep_dims }) =>
        moments(g, op, axes, keep_dims).map((y) => squeezed2019(g, y, keep_dims)),
    }),
    2024: lowering({
      args: arguments2024,
      lower: (g, op, { axes, keepdims }) => moments(g, op, axes, keepdims),
    }),
  },
  ArgMax: argReduction('ArgMax'),
  ArgMin: argReduction('ArgMin'),
  ArgReduce: lowering({
    args: {
      axis: intOrNone(),
      operation: choice(['ARGMAX', 'ARGMIN']),
      top_k: int(1, 1),
      keep_dims: flag(false),
    },
    lower(g, op, { operation, top_k, keep_dims, ...args }) {
      const x = args.axis === null ? g.reshape(op.input(0), [-1]) : op.input(0);
      const axis = op.looseAxis(x, args.axis ?? 0);
      const largest = operation === 'ARGMAX';
      if (top_k > 1) return topK(g, op, x, axis, top_k, largest).toReversed();
      const indices = g.op(largest ? 'ArgMax' : 'ArgMin', [x], { axis, keepdims: keep_dims });
      return [indices, g.reduce(largest ? 'ReduceMax' : 'ReduceMin', x, [axis], keep_dims)];
    },
  }),
  TopK: lowering({
    args: { k: int(1, 1), axis: int(-1), largest: flag(true), sorted: flag(true) },
    keeps: 'rank',
    lower: (g, op, { k, axis, largest }) => topK(g, op, op.input(0), axis, k, largest),
  }),
  Sort: lowering({
    args: { axis: int(-1), descending: flag(false) },
    keeps: 'shape',
    lower(g, op, { axis, descending }) {
      const x = op.input(0);
      return topK(g, op, x, axis, op.sizes.of(x, op.looseAxis(x, axis)), descending);
    },
  }),
  CumSum: lowering({
    args: scanArguments,
    keeps: 'shape',
    lower(g, op, { axis, exclusive, reverse }) {
      const x = op.input(0);
      const along = g.scalar(op.looseAxis(x, axis), 'int64');
      return g.cast(g.op('CumSum', [widened(g, x), along], { exclusive, reverse }), x.type);
    },
  }),
  CumMax: runningExtreme('max'),
  CumMin: runningExtreme('min'),
  Unique: lowering({
    args: { return_inverse: flag(false), return_counts: flag(false) },
    lower(g, op, { return_inverse, return_counts }) {
      const x = op.input(0);
      const sortable = isFloat(x.type) ? x : g.cast(x, 'int64');
      const [values, , inverse, counts] = g.ops('Unique', [sortable], {}, { outputs: 4 });
      const extras = [return_inverse && g.reshape(inverse, g.shape(x)), return_counts && counts];
      return [g.cast(values, x.type), ...extras.filter((extra) => extra !== false)];
    },
  }),
};
