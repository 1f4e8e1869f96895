import type { GraphBuilder, IntList, Operand } from '../../../graph/builder.js';
import type { DataType } from '../../../graph/tensor/data-type.js';
import type { Value } from '../../../graph/model.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { dataType, described, float, floats, int, ints, text, type Arguments } from '../arguments.js';
import { lowering, type Lowerings } from '../lowering.js';
import type { LoweringContext } from '../context.js';

const dtype = dataType('float32');

export const fillArguments = { dims: described(ints([], 0)), shape: text(''), dtype };

/** The shape of the operator's input, or the one in the tensor that `shape` names, or `dims`. */
export function shapeToFill(
  g: GraphBuilder,
  op: LoweringContext,
  { dims, shape }: Arguments<typeof fillArguments>,
): IntList {
  if (op.has(0)) return g.shape(op.input(0));
  return shape
    ? g.cast(op.around.tensors.read(shape, { type: 'int64', dims: [null] }), 'int64')
    : op.list(dims);
}

function asScalar(g: GraphBuilder, value: Operand, type: DataType): Value {
  return typeof value === 'number' ? g.scalar(value, type) : g.reshape(value, []);
}

function sequence(
  g: GraphBuilder,
  op: LoweringContext,
  bounds: readonly Operand[],
  type: 'int64' | 'float64',
): Value {
  if (bounds[2] === 0) op.fail('its step must not be 0');
  const values = g.op(
    'Range',
    bounds.map((bound) => asScalar(g, bound, type)),
  );
  const [start, limit, step] = bounds;
  if (typeof start !== 'number' || typeof limit !== 'number' || typeof step !== 'number') return values;
  return g.assume(values, [Math.max(Math.ceil((limit - start) / step), 0)]);
}

export const creationLowerings: Lowerings = {
  Fill: lowering({
    inputs: [0, 1],
    args: { ...fillArguments, value: float(0) },
    lower: (g, op, args) => g.filled(shapeToFill(g, op, args), args.value, args.dtype),
  }),
  GivenTensorFill: lowering({
    inputs: [0, 0],
    args: { shape: ints([], 0), dims: ints([], 0), values: floats(), dtype },
    lower(g, _op, { shape, dims, values, dtype }) {
      const given = [shape, dims].find((list) => list.length > 0);
      return g.constant(tensorOf(dtype, given ?? [values.length], values));
    },
  }),
  Eye: lowering({
    inputs: [0, 1],
    args: { ...fillArguments, k: int(0) },
    lower(g, op, args) {
      const shape = g.ints(shapeToFill(g, op, args));
      if (Number(shape.dims?.[0]) < 2) op.fail('it needs two axes or more');
      const [rows, columns] = [-2, -1].map((axis) => g.iota(g.gather(shape, axis)));
      const diagonal = g.equal(g.add(g.unsqueeze(rows, [1]), args.k), columns);
      return g.expand(g.cast(diagonal, args.dtype), shape);
    },
  }),
  Arange: lowering({
    inputs: [0, 0],
    args: { start: described(int(0)), stop: described(int(0)), step: described(int(1)), dtype },
    lower(g, op, args) {
      const [start, stop, step] = [args.start, args.stop, args.step].map((bound) =>
        op.scalar(bound, 'int64'),
      );
      // A stop of 0 is Dragon's way of saying that only one bound was given.
      return g.cast(
        sequence(g, op, stop === 0 ? [0, start, step] : [start, stop, step], 'int64'),
        args.dtype,
      );
    },
  }),
  Range: lowering({
    inputs: [0, 0],
    args: { slice: described(floats()), dtype },
    lower(g, op, args) {
      const bounds = op.list(args.slice, 'float64');
      if (bounds.length !== 2 && bounds.length !== 3)
        op.fail("'slice' must be [limit, step] or [start, limit, step]");
      return g.cast(sequence(g, op, bounds.length === 2 ? [0, ...bounds] : bounds, 'float64'), args.dtype);
    },
  }),
  LinSpace: lowering({
    inputs: [0, 0],
    args: { dims: ints(undefined, 1), start: floats(), stop: floats(), axis: int(0), dtype },
    lower(g, op, { dims, start, stop, axis, dtype }) {
      const count = dims.at(axis) ?? 0;
      const lines = dims.length === 2 ? dims.at(axis === 0 || axis === -2 ? 1 : 0) : 1;
      if (!count || dims.length > 2 || start.length !== lines || stop.length !== lines) {
        op.fail("'dims', 'axis', 'start' and 'stop' do not agree");
      }
      const fractions = g.div(g.cast(g.iota(count), 'float64'), Math.max(count - 1, 1));
      const [first, last] = [start, stop].map((ends) => g.vector(ends, 'float64'));
      const grid = g.add(g.mul(g.unsqueeze(fractions, [1]), g.sub(last, first)), first);
      return g.cast(g.reshape(axis === 0 || axis === -2 ? grid : g.transpose(grid, [1, 0]), dims), dtype);
    },
  }),
};
