import { adamUpdate, momentumUpdate, rmsPropUpdate } from '../../../custom-ops/definitions/updates.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import type { Value } from '../../../graph/model.js';
import type { Operands, Optimizer } from '../optimizers.js';

/** The new weight, then the new slots, from one node. The gradient is already scaled and clipped. */
export function fusedUpdate(
  g: GraphBuilder,
  { type, algorithm, settings }: Optimizer,
  weight: Value,
  decay: number,
  { gradient, rate, correction, slots }: Operands,
): Value[] {
  const inputs = [weight, gradient, rate, correction, ...slots];
  const decays = algorithm.decouplesDecay
    ? { decay: 0, decoupled_decay: decay }
    : { decay, decoupled_decay: 0 };
  const { momentum, epsilon, beta1, beta2 } = settings;
  switch (type) {
    case 'sgd':
    case 'nesterov':
      return momentumUpdate.call(g, inputs, { ...decays, momentum, nesterov: type === 'nesterov' });
    case 'rmsprop':
      return rmsPropUpdate.call(g, inputs, { ...decays, epsilon, square_share: 1 - settings.decay });
    case 'adam':
    case 'adamw':
      return adamUpdate.call(g, inputs, {
        ...decays,
        epsilon,
        mean_share: 1 - beta1,
        square_share: 1 - beta2,
      });
  }
}
