// The part of a recurrent layer that must go step by step. Time is in the order in which each direction reads it.
import { typeOf } from '../../../graph/shapes/rule.js';
import { float32, stepOp } from './signature.js';

/** The attribute `cell` is a position in this list. The GRU resets after it multiplies, as PyTorch's does. */
export const CELLS = [
  { name: 'tanh', gates: 1, states: 1 },
  { name: 'relu', gates: 1, states: 1 },
  { name: 'gru', gates: 3, states: 1 },
  { name: 'lstm', gates: 4, states: 2 },
] as const;

export const recurrence = stepOp({
  name: 'Recurrence',
  doc:
    'From `sums` [directions, steps, batch, gates x units] and `initial` [states, directions, batch, units], the ' +
    'states before and after each step. They stand still where `active` [directions, steps, batch] is 0.',
  inputs: { sums: float32, weights: float32, bias: float32, initial: float32, active: float32 },
  outputs: ['states', 'gates'],
  attributes: { cell: 'int' },
  shapes({ algebra, inputs: [, weights, , initial, active] }) {
    const [[directions, steps, batch], units] = [active.dims!, weights.dims![2]];
    return [
      { ...float32, dims: [initial.dims![0], directions, algebra.sum([steps, 1]), batch, units] },
      { ...float32, dims: [directions, steps, batch, units, 4] },
    ];
  },
});

export const recurrenceGrad = stepOp({
  name: 'RecurrenceGrad',
  doc: 'The gradients of Recurrence: at its sums, at the sums that it takes of the hidden state, and at `initial`.',
  inputs: { dstates: float32, states: float32, gates: float32, weights: float32, active: float32 },
  outputs: ['dsums', 'dhidden', 'dinitial'],
  attributes: { cell: 'int' },
  shapes({ inputs: [, states, , weights, active] }) {
    const sums = { ...float32, dims: [...active.dims!, weights.dims![1]] };
    return [sums, sums, { ...typeOf(states), dims: states.dims!.toSpliced(2, 1) }];
  },
});
