// A recurrent layer becomes one matrix multiplication over the whole sequence, and an op for what goes step by step.
import { CELLS, recurrence, recurrenceGrad } from '../../../custom-ops/definitions/step/recurrence.js';
import { attribute } from '../../../graph/attributes.js';
import { END, type GraphBuilder } from '../../../graph/builder.js';
import type { Node, Value } from '../../../graph/model.js';
import { rule } from '../../../graph/rewrite/rule.js';
import { isStatic } from '../../../graph/shapes/dims.js';
import type { GradientRules } from '../../autodiff/rule.js';
import { reversed } from '../../autodiff/shaping.js';
import { needing, type Fusion } from './pass.js';

/** By the operator and the activations of one direction. */
const CELL_NAMES: Record<string, (typeof CELLS)[number]['name']> = {
  RNN: 'tanh',
  'RNN tanh': 'tanh',
  'RNN relu': 'relu',
  GRU: 'gru',
  'GRU sigmoid tanh': 'gru',
  LSTM: 'lstm',
  'LSTM sigmoid tanh tanh': 'lstm',
};

/** The node's position in CELLS, or -1 if it has a setting that the op lacks. */
function cellOf(node: Node, directions: number): number {
  const isOn = (name: string): boolean => !!attribute(node, name, 'int');
  const resetsFirst = node.opType === 'GRU' && !isOn('linear_before_reset');
  if (resetsFirst || isOn('layout') || isOn('input_forget') || 'clip' in node.attributes || node.inputs[7])
    return -1;
  const all = attribute(node, 'activations', 'strings', []).map((name) => name.toLowerCase());
  const [first, last] = [all.slice(0, all.length / directions), all.slice(-all.length / directions)];
  const name = `${first}` === `${last}` ? CELL_NAMES[[node.opType, ...first].join(' ')] : undefined;
  return CELLS.findIndex((cell) => cell.name === name);
}

/** Between the order of time and the order of reading, for a stack with the directions first and time second. */
function turned(g: GraphBuilder, way: string, stack: Value): Value {
  if (way !== 'bidirectional') return way === 'reverse' ? reversed(g, stack, 1) : stack;
  const [forwards, backwards] = g.ops('Split', [stack], { axis: 0, num_outputs: 2 }, { outputs: 2 });
  return g.concat([forwards, reversed(g, backwards, 1)], 0);
}

const ownRecurrence = rule(
  'GRU LSTM RNN',
  ({ g, node, inputs: [x, weights, recurrent, biases, lengths, h, c] }) => {
    if (x.type !== 'float32' || !x.dims || !isStatic(weights.dims) || !isStatic(recurrent.dims))
      return undefined;
    const [directions, width, units] = recurrent.dims;
    const cell = cellOf(node, directions);
    if (cell < 0) return undefined;
    const way = attribute(node, 'direction', 'string', 'forward');
    const [steps, batch] = [g.dim(x, 0), g.dim(x, 1)];

    const ends = lengths && g.cast(lengths, 'float32');
    const within = ends && g.less(g.unsqueeze(g.cast(g.iota(steps), 'float32'), [1]), ends);
    // Padding may hold anything.
    const items = within ? g.where(g.unsqueeze(within, [2]), x, 0) : x;
    const both = biases ?? g.filled([directions, 2 * width], 0);
    const [inputBias, hiddenBias] = g.ops('Split', [both], { axis: 1, num_outputs: 2 }, { outputs: 2 });
    const matrix = g.reshape(weights, [directions * width, weights.dims[2]]);
    const rows = g.op('Gemm', [g.op('Flatten', [items], { axis: 2 }), matrix, g.reshape(inputBias, [-1])], {
      transB: 1,
    });
    const sums = turned(
      g,
      way,
      g.transpose(g.reshape(rows, [steps, batch, directions, width]), [2, 0, 1, 3]),
    );

    const everywhere = g.ints([directions, steps, batch]);
    const active = within
      ? turned(g, way, g.expand(g.cast(within, 'float32'), everywhere))
      : g.filled(everywhere, 1);
    const given = [h, c].slice(0, CELLS[cell].states);
    const initial = g.concat(
      given.map((state) => g.unsqueeze(state ?? g.filled([directions, batch, units], 0), [0])),
      0,
    );
    const [states] = recurrence.call(
      g,
      [sums, recurrent, hiddenBias, initial, active],
      { cell },
      { name: node.name },
    );

    const y = g.transpose(
      turned(g, way, g.squeeze(g.slice(states, [0, 1], [1, END], [0, 2]), [0])),
      [1, 0, 2, 3],
    );
    const last = given.map((_, k) => g.squeeze(g.slice(states, [k, -1], [k + 1, END], [0, 2]), [0, 2]));
    if (!within) return [y, ...last];
    // An empty sequence ends in zeros, not in its initial state.
    const isRead = g.unsqueeze(g.greater(ends, 0), [1]);
    return [g.where(g.unsqueeze(within, [1, 3]), y, 0), ...last.map((state) => g.where(isRead, state, 0))];
  },
);

export const RECURRENCE: Fusion = needing([recurrence, recurrenceGrad], ownRecurrence);

export const RECURRENCE_RULES: GradientRules = {
  [recurrence.key]({ g, node, inputs: [, weights, , , active], outputs: [states, gates], dy }) {
    const operands = [dy, states, gates, weights, active];
    const [dsums, dhidden, dinitial] = recurrenceGrad.call(g, operands, recurrence.argumentsOf(node));
    const [directions, width, units] = weights.dims as number[];
    const count = g.ints(g.mul(g.dim(active, 1), g.dim(active, 2)));
    const slopes = g.reshape(dhidden, [directions, count, width]);
    const previous = g.reshape(g.slice(states, [0, 0], [1, -1], [0, 2]), [directions, count, units]);
    return [dsums, g.op('MatMul', [g.transpose(slopes, [0, 2, 1]), previous]), g.sum(slopes, [1]), dinitial];
  },
};
