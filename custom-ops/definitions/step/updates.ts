// An update is two ops. The trials of all parameters say whether the step is finite, and only then do the commits
// write. So a commit may overwrite the state that it reads.
import type { TensorType } from '../../../graph/model.js';
import { typeOf } from '../../../graph/shapes/rule.js';
import type { AttributeKinds, KernelOp } from '../custom-op.js';
import { float32, stepOp } from './signature.js';

const DECAYS = { decay: 'float', decoupled_decay: 'float' } as const;

/** In a list, each parameter takes a whole number of pages of this many elements. */
export const LIST_PAGE = 1024;

/**
 * The list ops update many parameters at once. They take a list of the rate, the correction and a factor on all
 * gradients, and a constant with a row for each parameter: its factor on the rate, its decay and its decoupled decay.
 * Then come all the gradients, all the weights, and each slot of all. The commit ends in the report, and overwrites the
 * weights and slots, which it also gives.
 */
export type Update<A extends AttributeKinds> = Record<
  'trial' | 'commit',
  KernelOp<string, A & typeof DECAYS>
> &
  Record<'listTrial' | 'listCommit', KernelOp<string, A>>;

function update<A extends AttributeKinds>(name: string, slots: readonly string[], own: A): Update<A> {
  const operands = ['weight', 'gradient', 'rate', 'correction', ...slots];
  const inputs: Record<string, TensorType> = Object.fromEntries(
    operands.map((operand) => [operand, float32]),
  );
  const outputs = ['weight', ...slots].map((state) => `${state}_next`);
  const attributes = { ...own, ...DECAYS };
  const list = { inputs: { scalars: float32, factors: float32 }, attributes: own };
  return {
    trial: stepOp({
      name: `${name}Trial`,
      doc: '[0] if the new weight would be finite, and else [NaN].',
      inputs,
      outputs: ['witness'],
      attributes,
      shapes: () => ({ ...float32, dims: [1] }),
    }),
    commit: stepOp({
      name: `${name}Commit`,
      doc: 'The new weight and slots if all of `report` is finite, and else the old ones.',
      inputs: { ...inputs, report: float32 },
      outputs,
      attributes,
      shapes: ({ inputs: [weight] }) => outputs.map(() => typeOf(weight)),
    }),
    listTrial: stepOp({
      ...list,
      name: `${name}ListTrial`,
      doc: '[0] if all the new weights would be finite, and else [NaN].',
      outputs: ['witness'],
      shapes: () => ({ ...float32, dims: [1] }),
    }),
    listCommit: stepOp({
      ...list,
      name: `${name}ListCommit`,
      doc: 'The new weights and slots if all of the report is finite, and else the old ones.',
      outputs,
      shapes: ({ node, inputs }) => inputs.slice(-1 - node.outputs.length, -1).map(typeOf),
    }),
  };
}

// A moving average takes the sample's share, because float32 keeps few digits of `1 - 0.999`.
const SQUARES = { square_share: 'float', epsilon: 'float' } as const;

export const momentumUpdate = update('Momentum', ['history'], { momentum: 'float', nesterov: 'int' });
export const rmsPropUpdate = update('RmsProp', ['mean_square'], SQUARES);
export const adamUpdate = update('Adam', ['mean', 'mean_square'], { mean_share: 'float', ...SQUARES });

const UPDATES = [adamUpdate, momentumUpdate, rmsPropUpdate];

export const UPDATE_OPS: readonly KernelOp[] = UPDATES.flatMap(({ trial, commit }) => [trial, commit]);

export const listSumOfSquares = stepOp({
  name: 'ListSumOfSquares',
  doc: 'The sum of the squares of all elements of any number of gradients, which are those of one list.',
  inputs: {},
  outputs: ['sum'],
  attributes: {},
  shapes: () => ({ ...float32, dims: [] }),
});

export const LIST_UPDATE_OPS: readonly KernelOp[] = [
  listSumOfSquares,
  ...UPDATES.flatMap(({ listTrial, listCommit }) => [listTrial, listCommit]),
];
