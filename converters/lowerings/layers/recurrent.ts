import { dropout } from '../../../custom-ops/layers/blocks.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { quote } from '../../../graph/errors.js';
import type { Value } from '../../../graph/model.js';
import { isStatic, range } from '../../../graph/shapes/dims.js';
import { elementCount } from '../../../graph/tensor/tensor.js';
import { choice, flag, float, int, optional, type Arguments } from '../arguments.js';
import { lowering, ONLY_FLOAT32, type Lowerings } from '../lowering.js';
import type { LoweringContext } from '../context.js';

/** `gates` lists, in ONNX's order, where cuDNN keeps each gate. */
const CELLS = {
  LSTM: { opType: 'LSTM', gates: [0, 3, 1, 2], attributes: {} },
  GRU: { opType: 'GRU', gates: [1, 0, 2], attributes: { linear_before_reset: 1 } },
  RNN_TANH: { opType: 'RNN', gates: [0], attributes: {} },
  RNN_RELU: { opType: 'RNN', gates: [0], attributes: {} },
} as const;

/** Keeps the masks between the layers apart from those of other operators, whose streams are their positions. */
const STREAMS_PER_LAYER = 2 ** 20;

const recurrentArguments = {
  rnn_mode: choice(
    ['LSTM', 'GRU', 'RNN_TANH', 'RNN_RELU', 'lstm', 'gru', 'rnn_tanh', 'rnn_relu'],
    'RNN_TANH',
  ),
  rnn_input_mode: choice(['linear'], 'linear'),
  hidden_size: int(undefined, 1),
  input_size: int(0, 0),
  num_layers: int(1, 1),
  bidirectional: flag(false),
  dropout: float(0, 0, 1),
  dropout_ratio: optional(float(undefined, 0, 1)),
};

/** The width of each layer's input, from the length of the one flat weight. */
function layerInputs(
  op: LoweringContext,
  x: Value,
  rows: number,
  args: Arguments<typeof recurrentArguments>,
): number[] {
  const { hidden_size: hidden, num_layers } = args;
  const directions = args.bidirectional ? 2 : 1;
  const { dims } = op.peek(1);
  if (!isStatic(dims)) return op.fail(`the length of ${quote(op.operator.inputs[1])} is not known`);
  // A row of a layer's gates has a number for each input and each hidden unit, and two biases.
  const [row, later] = [elementCount(dims) / (rows * directions), directions * hidden];
  const given = typeof x.dims![2] === 'number' ? x.dims![2] : args.input_size;
  const first = given || row - hidden - 2 - (num_layers - 1) * (later + hidden + 2);
  const layers = 1 + (row - (first + hidden + 2)) / (later + hidden + 2);
  if (![first, layers].every((count) => Number.isInteger(count) && count > 0))
    op.fail(`the ${elementCount(dims)} values of ${quote(op.operator.inputs[1])} do not make whole layers`);
  // The torch-style modules leave num_layers out.
  if (layers !== num_layers) op.around.warn(`its weight holds ${layers} layers, which are all used`);
  return range(0, layers).map((layer) => (layer === 0 ? first : later));
}

const recurrent = lowering({
  inputs: [2, 4],
  weights: [1],
  viaFloat32: ONLY_FLOAT32,
  args: recurrentArguments,
  expects: () => [
    { dims: ['time', 'batch', 'features'] },
    {},
    ...range(0, 2).map(() => ({ dims: ['layers', 'batch', 'hidden'] })),
  ],
  lower(g, op, args) {
    const mode = args.rnn_mode.toUpperCase() as keyof typeof CELLS;
    const { opType, gates, attributes } = CELLS[mode];
    const [hidden, directions] = [args.hidden_size, args.bidirectional ? 2 : 1];
    let y = op.withRank(op.float(0), 3);
    const widths = layerInputs(op, y, gates.length * hidden, args);
    const flat = g.reshape(g.cast(op.input(1), 'float32'), [-1]);

    // cuDNN keeps all matrices, then all biases, each by layer and direction, the input's before the state's.
    let taken = 0;
    const take = (...dims: number[]): Value => {
      const part = g.slice(flat, [taken], [(taken += gates.length * hidden * elementCount(dims))]);
      const ordered = g.gather(g.reshape(part, [gates.length, -1]), g.ints(gates));
      return g.reshape(ordered, [1, gates.length * hidden, ...dims]);
    };
    const matrices = widths.map((width) => range(0, directions).map(() => [take(width), take(hidden)]));
    const biases = widths.map(() =>
      g.concat(
        range(0, directions).map(() => g.concat([take(), take()], 1)),
        0,
      ),
    );

    const stateCount = mode === 'LSTM' ? 2 : 1;
    const initial = range(2, 2 + stateCount).map((i) =>
      op.has(i) ? op.withRank(op.float(i), 3) : undefined,
    );
    const ratio = args.dropout_ratio ?? args.dropout;
    const states = widths.map((_, layer) => {
      if (layer > 0 && op.training && ratio > 0)
        y = dropout(g, y, {
          keepProbability: 1 - ratio,
          stream: op.around.stream + layer * STREAMS_PER_LAYER,
        });
      const weights = [0, 1].map((which) =>
        g.concat(
          matrices[layer].map((pair) => pair[which]),
          0,
        ),
      );
      const starts = initial.map(
        (state) => state && g.slice(state, [layer * directions], [(layer + 1) * directions], [0]),
      );
      const [sequence, ...last] = g.ops(
        opType,
        [y, ...weights, biases[layer], undefined, ...starts],
        {
          ...attributes,
          hidden_size: hidden,
          direction: args.bidirectional ? 'bidirectional' : undefined,
          activations:
            mode === 'RNN_RELU'
              ? { kind: 'strings', value: range(0, directions).map(() => 'Relu') }
              : undefined,
        },
        { outputs: 1 + stateCount },
      );
      const batch = y.dims![1];
      y = g.reshape(g.transpose(sequence, [0, 2, 1, 3]), [g.shape(y, 0, 2), directions * hidden]);
      return last.map((state) => g.assume(state, [directions, batch, hidden]));
    });
    return [
      y,
      ...range(0, stateCount).map((which) =>
        g.concat(
          states.map((last) => last[which]),
          0,
        ),
      ),
    ];
  },
});

/** The hidden state and the cell after one step. The gates come as input, forget, output and candidate. */
export function lstmStep(g: GraphBuilder, gates: Value, before: Value): Value[] {
  const [input, forget, output, candidate] = g.ops(
    'Split',
    [gates],
    { axis: -1, num_outputs: 4 },
    { outputs: 4 },
  );
  const cell = g.add(g.mul(g.sigmoid(forget), before), g.mul(g.sigmoid(input), g.tanh(candidate)));
  return [g.mul(g.sigmoid(output), g.tanh(cell)), cell];
}

function lstmCell(g: GraphBuilder, op: LoweringContext): Value[] {
  const [gates, before] = op.withOneRank([op.float(0), op.float(1)]);
  return lstmStep(g, gates, before);
}

export const recurrentLowerings: Lowerings = {
  RNN: recurrent,
  Recurrent: recurrent,
  LSTMCell: lowering({ inputs: [2, 2], keeps: 'rank', lower: lstmCell }),
};
