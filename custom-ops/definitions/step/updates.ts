// An update is two ops. The trials of all parameters say whether the step is finite, and only then do the commits
// write. So a commit may overwrite the state that it reads.
import type { TensorType } from '../../../graph/model.js';
import { typeOf } from '../../../graph/shapes/rule.js';
import type { AttributeKinds, KernelOp } from '../custom-op.js';
import { float32, stepOp } from './signature.js';

const DECAYS = { decay: 'float', decoupled_decay: 'float' } as const;

export type Update<A extends AttributeKinds> = Record<
  'trial' | 'commit',
  KernelOp<string, A & typeof DECAYS>
>;

function update<A extends AttributeKinds>(name: string, slots: readonly string[], own: A): Update<A> {
  const operands = ['weight', 'gradient', 'rate', 'correction', ...slots];
  const inputs: Record<string, TensorType> = Object.fromEntries(
    operands.map((operand) => [operand, float32]),
  );
  const outputs = ['weight', ...slots].map((state) => `${state}_next`);
  const attributes = { ...own, ...DECAYS };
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
  };
}

// A moving average takes the sample's share, because float32 keeps few digits of `1 - 0.999`.
const SQUARES = { square_share: 'float', epsilon: 'float' } as const;

export const momentumUpdate = update('Momentum', ['history'], { momentum: 'float', nesterov: 'int' });
export const rmsPropUpdate = update('RmsProp', ['mean_square'], SQUARES);
export const adamUpdate = update('Adam', ['mean', 'mean_square'], { mean_share: 'float', ...SQUARES });

export const UPDATE_OPS: readonly KernelOp[] = [adamUpdate, momentumUpdate, rmsPropUpdate].flatMap(
  ({ trial, commit }) => [trial, commit],
);
