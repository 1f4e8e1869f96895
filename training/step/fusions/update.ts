import type { Arguments, AttributeKinds } from '../../../custom-ops/definitions/custom-op.js';
import { isCustomDomain } from '../../../custom-ops/definitions/index.js';
import { elementwise, OPERATIONS } from '../../../custom-ops/definitions/step/elementwise.js';
import { hasAll, type StepOps } from '../../../custom-ops/definitions/step/index.js';
import {
  adamUpdate,
  LIST_UPDATE_OPS,
  momentumUpdate,
  rmsPropUpdate,
  UPDATE_OPS,
  type Update,
} from '../../../custom-ops/definitions/step/updates.js';
import type { GraphBuilder } from '../../../graph/builder.js';
import { reachedFromInputs } from '../../../graph/edit.js';
import type { Graph, Value } from '../../../graph/model.js';
import { rule } from '../../../graph/rewrite/rule.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import type { Operands, Optimizer, Pending, Trial } from '../optimizers.js';
import { pack } from '../packing.js';
import { needing, type Fusion } from './pass.js';

export function hasFusedUpdate(stepOps: StepOps): boolean {
  return hasAll(stepOps, UPDATE_OPS);
}

export function hasListUpdate(stepOps: StepOps): boolean {
  return hasAll(stepOps, LIST_UPDATE_OPS);
}

/** The optimizer's ops, and their attributes but for the decays. */
function opsOf({ type, settings }: Optimizer): [Update<AttributeKinds>, Arguments<AttributeKinds>] {
  const { momentum, epsilon, beta1, beta2 } = settings;
  switch (type) {
    case 'sgd':
    case 'nesterov':
      return [momentumUpdate, { momentum, nesterov: type === 'nesterov' }];
    case 'rmsprop':
      return [rmsPropUpdate, { epsilon, square_share: 1 - settings.decay }];
    case 'adam':
    case 'adamw':
      return [adamUpdate, { epsilon, mean_share: 1 - beta1, square_share: 1 - beta2 }];
  }
}

function decaysOf({ algorithm }: Optimizer, decay: number): [coupled: number, decoupled: number] {
  return algorithm.decouplesDecay ? [0, decay] : [decay, 0];
}

/** The gradient is already scaled and clipped. */
export function fusedUpdate(
  g: GraphBuilder,
  optimizer: Optimizer,
  weight: Value,
  weightDecay: number,
  { gradient, rate, correction, slots }: Operands,
  stepOps: StepOps,
): Trial {
  const inputs = [weight, gradient, rate, correction, ...slots];
  const [{ trial, commit }, own] = opsOf(optimizer);
  const [decay, decoupled_decay] = decaysOf(optimizer, weightDecay);
  const given = { ...own, decay, decoupled_decay };
  return {
    witness: trial.call(g, inputs, given)[0],
    commit: (report) => commit.call(g, [...inputs, report], given),
    // See separateGradients.
    inPlace: stepOps.has(elementwise.key),
  };
}

/** One update for all the members, whatever their rates and decays. It multiplies their gradients by `scale`. */
export function listUpdate(
  g: GraphBuilder,
  optimizer: Optimizer,
  members: readonly Pending[],
  { rate, correction }: Pick<Operands, 'rate' | 'correction'>,
  scale: Value,
): Trial[] {
  const factors = members.flatMap(({ parameter }) => [
    parameter.learningRate,
    ...decaysOf(optimizer, optimizer.settings.weightDecay * parameter.weightDecay),
  ]);
  const states = members.map(({ weight, slots }) => [weight, ...slots]);
  const lists = states[0].flatMap((_, k) => states.map((state) => state[k]));
  const table = g.constant(tensorOf('float32', [members.length, 3], factors));
  const inputs = [
    pack(g, [rate, correction, scale]),
    table,
    ...members.map(({ gradient }) => gradient),
    ...lists,
  ];
  const [{ listTrial, listCommit }, own] = opsOf(optimizer);
  const [witness] = listTrial.call(g, inputs, own);
  let next: Value[] | undefined;
  return states.map((state, member) => ({
    witness,
    commit(report) {
      next ??= listCommit.call(g, [...inputs, report], own, { outputs: lists.length });
      return state.map((_, k) => next![k * members.length + member]);
    },
    inPlace: true,
  }));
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
