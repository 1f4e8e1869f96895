import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import { formatDims, isStatic } from '../../../graph/shapes/dims.js';
import { elementCount, toNumbers } from '../../../graph/tensor/tensor.js';
import { int } from '../arguments.js';
import { lowering, type Lowering } from '../lowering.js';
import { lstmStep } from '../layers/recurrent.js';
import type { LoweringContext } from '../context.js';

/** The inputs of an LSTM. The last four may be absent. */
const LSTM = {
  x: 0,
  cont: 1,
  inputWeight: 2,
  bias: 3,
  hiddenWeight: 4,
  still: 5,
  stillWeight: 6,
  h0: 7,
  c0: 8,
};

/** Where Caffe keeps each of ONNX's gates. */
const ONNX_GATES = [0, 2, 1, 3];

/** An input with its axes from `axis` on as one, and the `[rows, features]` weight that it meets. */
function withWeight(
  g: GraphBuilder,
  op: LoweringContext,
  indices: [number, number],
  axis: number,
  rows: number,
): Value[] {
  const x = op.withLeastRank(op.float(indices[0]), axis);
  const features = op.dims(x).slice(axis);
  const weight = op.weight(indices[1], [rows, isStatic(features) ? elementCount(features) : null], x.type);
  return [features.length === 1 ? x : g.reshape(x, [g.shape(x, 0, axis), g.dim(weight, 1)]), weight];
}

/** Whether it is certain that no sequence starts after the first step. */
function isUnbroken(g: GraphBuilder, cont: Value): boolean {
  const stored = g.constantOf(cont);
  return (
    !!stored &&
    toNumbers(stored)
      .slice(stored.dims[1])
      .every((flag) => flag === 1)
  );
}

function wholeSequences(g: GraphBuilder, x: Value, weights: readonly Value[], hidden: number): Value {
  const [input, recurrence, bias] = weights.map((weight) => {
    const gates = g.gather(g.reshape(weight, [4, -1]), g.ints(ONNX_GATES));
    return g.reshape(gates, [1, g.shape(weight)]);
  });
  const biases = g.concat([bias, g.filled([1, 4 * hidden], 0, x.type)], 1);
  return g.squeeze(g.op('LSTM', [x, input, recurrence, biases], { hidden_size: hidden }), [1]);
}

/** ONNX's LSTM cannot clear a sample's state in mid-sequence. Gives the hidden states, and the last of each state. */
function stepByStep(
  g: GraphBuilder,
  gates: Value,
  cont: Value,
  recurrence: Value,
  initial: Value[],
): Value[] {
  const { type } = gates;
  const [steps, batch, width] = gates.dims!;
  const hidden = recurrence.dims![1];
  const formals = [hidden, hidden, width, 1].map((size) => ({ type, dims: [null, size] }));
  const body = g.subgraph(formals, (step, [h, c, fromInput, goesOn]) => {
    const sums = step.op('Gemm', [step.mul(h, goesOn), recurrence, fromInput], { transB: 1 });
    const next = lstmStep(step, sums, step.mul(c, goesOn));
    return [...next, next[0]];
  });
  const inputs = [...initial, gates, g.unsqueeze(cont, [2])];
  const [h, c, y] = g.ops('Scan', inputs, { body, num_scan_inputs: 2 }, { outputs: 3 });
  const last = [h, c].map((state) => g.unsqueeze(g.assume(state, [batch, hidden]), [0]));
  return [g.assume(y, [steps, batch, hidden]), ...last];
}

const lstm = lowering({
  inputs: [5, 9],
  weights: [LSTM.inputWeight, LSTM.bias, LSTM.hiddenWeight, LSTM.stillWeight],
  args: { num_output: int(undefined, 1) },
  expects: () => [{ dims: ['time', 'batch', 'features'] }, { dims: ['time', 'batch'] }],
  lower(g, op, { num_output: hidden }) {
    const rows = 4 * hidden;
    const [x, weight] = withWeight(g, op, [LSTM.x, LSTM.inputWeight], 2, rows);
    const cont = op.withRank(op.float(LSTM.cont), 2);
    if (
      cont.dims!.some((size, axis) => size !== x.dims![axis] && [size, x.dims![axis]].every(Number.isInteger))
    )
      op.fail(
        `its second bottom ${formatDims(cont.dims)} must have the steps and batch of ${formatDims(x.dims)}`,
      );
    const bias = op.weight(LSTM.bias, [rows], x.type);
    const recurrence = op.weight(LSTM.hiddenWeight, [rows, hidden], x.type);
    if (isUnbroken(g, cont) && !op.has(LSTM.still) && !op.has(LSTM.h0))
      return wholeSequences(g, x, [weight, recurrence, bias], hidden);

    const still = op.has(LSTM.still) && withWeight(g, op, [LSTM.still, LSTM.stillWeight], 1, rows);
    const offset = still ? g.op('Gemm', [...still, bias], { transB: 1 }) : bias;
    const gates = g.add(g.op('MatMul', [x, g.transpose(weight, [1, 0])]), offset);
    const shape = [g.dim(x, 1), hidden];
    const initial = [LSTM.h0, LSTM.c0].map((index) =>
      op.has(index) ? g.reshape(op.loose(index, 3), shape) : g.filled(shape, 0, x.type),
    );
    return stepByStep(g, gates, cont, recurrence, initial);
  },
});

const embed = lowering({
  inputs: [2, 3],
  weights: [1, 2],
  args: { input_dim: int(undefined, 1), num_output: int(undefined, 1) },
  lower(g, op, { input_dim, num_output }) {
    const indices = g.cast(op.input(0), 'int64');
    // ONNX reads a negative index from the end. Past the end, it is an error like any bad one.
    const strict = g.where(g.less(indices, 0), input_dim, indices);
    const rows = g.gather(op.weight(1, [input_dim, num_output], 'float32'), strict);
    return op.has(2) ? g.add(rows, op.weight(2, [num_output], 'float32')) : rows;
  },
});

export const sequenceLowerings: Record<string, Lowering> = { LSTM: lstm, Embed: embed };
