import type { Arguments, AttributeKinds } from '../../../custom-ops/definitions/custom-op.js';
import { isCustomDomain } from '../../../custom-ops/definitions/index.js';
import { elementwise, OPERATIONS } from '../../../custom-ops/definitions/step/elementwise.js';
import { hasAll, type StepOps } from '../../../custom-ops/definitions/step/index.js';
import {
  adamUpdate,
  momentumUpdate,
  rmsPropUpdate,
  UPDATE_OPS,
  type Update,
} from '../../../custom-ops/definitions/step/updates.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { reachedFromInputs } from '../../../graph/edit.js';
import type { Graph, Value } from '../../../graph/model.js';
import { rule } from '../../../graph/rewrite/rule.js';
import type { Operands, Optimizer, Trial } from '../optimizers.js';
import { needing, type Fusion } from './pass.js';

export function hasFusedUpdate(stepOps: StepOps): boolean {
  return hasAll(stepOps, UPDATE_OPS);
}

/** The gradient is already scaled and clipped. */
export function fusedUpdate(
  g: GraphBuilder,
  { type, algorithm, settings }: Optimizer,
  weight: Value,
  decay: number,
  { gradient, rate, correction, slots }: Operands,
  stepOps: StepOps,
): Trial {
  const inputs = [weight, gradient, rate, correction, ...slots];
  const decays = algorithm.decouplesDecay
    ? { decay: 0, decoupled_decay: decay }
    : { decay, decoupled_decay: 0 };
  const using = <A extends AttributeKinds>({ trial, commit }: Update<A>, own: Arguments<A>): Trial => {
    const given = { ...own, ...decays } as Parameters<typeof trial.call>[2];
    return {
      witness: trial.call(g, inputs, given)[0],
      commit: (report) => commit.call(g, [...inputs, report], given),
      // See separateGradients.
      inPlace: stepOps.has(elementwise.key),
    };
  };
  const { momentum, epsilon, beta1, beta2 } = settings;
  switch (type) {
    case 'sgd':
    case 'nesterov':
      return using(momentumUpdate, { momentum, nesterov: type === 'nesterov' });
    case 'rmsprop':
      return using(rmsPropUpdate, { epsilon, square_share: 1 - settings.decay });
    case 'adam':
    case 'adamw':
      return using(adamUpdate, {
        epsilon,
        mean_share: 1 - beta1,
        square_share: 1 - beta2,
      });
  }
}

/**
 * A gradient can be another weight itself, as in `sum(a * b)`, and onnxruntime may reduce standard nodes to such a view.
 * That weight's commit would overwrite it. So a gradient is copied where only standard nodes part it from an input.
 */
export function separateGradients(graph: Graph): Fusion {
  const exposed = reachedFromInputs(
    graph,
    ({ domain, opType }) => !isCustomDomain(domain) && !/^(Shape|Size)$/.test(opType),
  );
  const copies = new Map<string, Value>();
  const separate = rule(UPDATE_OPS.map(({ key }) => key).join(' '), ({ g, node, inputs, emit }) => {
    const { name } = inputs[1];
    if (!exposed.has(name)) return undefined;
    if (!copies.has(name))
      copies.set(
        name,
        elementwise.call(g, [inputs[1]], { program: [OPERATIONS.indexOf('copy'), -1, -1, -1] })[0],
      );
    return emit(node.opType, inputs.with(1, copies.get(name)!));
  });
  return needing([elementwise], separate);
}
