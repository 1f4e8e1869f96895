import { attachFunctions, builderFor } from '../../custom-ops/definitions/index.js';
import type { GraphBuilder } from '../../graph/builder.js';
import { prune } from '../../graph/edit.js';
import type { Model, Value } from '../../graph/model.js';
import { nextName } from '../../graph/training-info.js';
import { slotKey } from '../checkpoint.js';
import { backward } from '../gradients/backward.js';
import type { Optimizer } from '../optimizers.js';
import type { Problem } from '../problem.js';
import { copyModel } from '../rewrite.js';
import { liftWeights } from '../weights.js';
import { averageOverRanks } from './buckets.js';
import { joinedLosses } from './joined-losses.js';
import { updateParameter } from './update.js';

/** A tensor that each step reads as `input` and writes anew as `output`. `key` names it in checkpoints. */
export interface StateLink {
  key: string;
  input: string;
  output: string;
}

/** Forward, backward and update as one model. */
export interface StepGraph {
  model: Model;
  state: StateLink[];
  /** The scalar inputs that the optimizer reads. */
  rate: string;
  correction: string;
  /** The one output that is read back: each loss, then a number that is finite only if all gradients are. */
  report: string;
}

/** What one batch gives. All shapes are fixed. */
interface Measured {
  gradients: Value[];
  statistics: Value[];
  losses: Value[];
}

function toScalar(g: GraphBuilder, loss: Value): Value {
  const wide = g.cast(loss, 'float32');
  return loss.dims?.length === 0 ? wide : g.sum(wide);
}

function measure(g: GraphBuilder, problem: Problem, inputs: Map<string, string>, ranks: number): Measured {
  const own = problem.losses.map(({ name }) => toScalar(g, g.value(name)));
  const losses = ranks > 1 ? g.scope('join', () => joinedLosses(g, own, ranks)) : own;
  const seeds = new Map(losses.map(({ name }, index) => [name, g.scalar(problem.losses[index].weight)]));
  const wrt = problem.parameters.map(({ name }) => inputs.get(name)!);
  const gradients = backward(g, seeds, wrt);
  const shapedLike = (value: Value, input: string): Value => g.assume(value, g.value(input).dims!);
  return {
    gradients: wrt.map((input) => shapedLike(gradients.get(input)!, input)),
    statistics: problem.statistics.map((name) => {
      const input = g.value(inputs.get(name)!);
      return shapedLike(g.cast(g.value(nextName(name)), input.type), input.name);
    }),
    losses,
  };
}

/** Statistics and losses ride along with the gradients, so all ranks hold one state and reach one verdict. */
function averaged(g: GraphBuilder, { gradients, statistics, losses }: Measured): Measured {
  const means = averageOverRanks(g, [...losses, ...statistics, ...gradients]);
  return {
    losses: means.splice(0, losses.length),
    statistics: means.splice(0, statistics.length),
    gradients: means,
  };
}

function reportOf(g: GraphBuilder, { losses, gradients, statistics }: Measured): Value {
  const sums = [...gradients, ...statistics].map((value) => toScalar(g, value));
  const witness = sums.reduce((total, sum) => g.add(total, sum));
  return g.concat(
    [...losses, witness].map((scalar) => g.reshape(scalar, [1])),
    0,
  );
}

export function buildStepGraph(problem: Problem, optimizer: Optimizer, ranks: number): StepGraph {
  const model = copyModel(problem.model);
  const inputs = liftWeights(model.graph, [
    ...problem.parameters.map(({ name }) => name),
    ...problem.statistics,
  ]);
  const g = builderFor(model.graph);
  const local = measure(g, problem, inputs, ranks);
  const measured = ranks > 1 ? g.scope('average', () => averaged(g, local)) : local;

  model.graph.outputs = [];
  const state: StateLink[] = [];
  const carry = (key: string, input: Value, next: Value): void => {
    state.push({ key, input: input.name, output: g.output(next, g.names.claim(`${key}/updated`)).name });
  };
  const [rate, correction] = ['learning_rate', 'correction'].map((name) =>
    g.input(g.names.claim(name), { type: 'float32', dims: [] }),
  );
  problem.parameters.forEach((parameter, index) => {
    const weight = g.value(inputs.get(parameter.name)!);
    const keys = optimizer.algorithm.slots.map((slot) => slotKey(slot, parameter.name));
    const slots = keys.map((key) => g.input(g.names.claim(key), weight));
    const operands = { gradient: measured.gradients[index], slots, rate, correction };
    const updated = g.scope(`${parameter.name}/update`, () =>
      updateParameter(g, optimizer, parameter, weight, operands),
    );
    carry(parameter.name, weight, updated.weight);
    keys.forEach((key, slot) => carry(key, slots[slot], updated.slots[slot]));
  });
  problem.statistics.forEach((name, index) =>
    carry(name, g.value(inputs.get(name)!), measured.statistics[index]),
  );
  const report = g.output(g.scope('report', () => reportOf(g, measured)));

  prune(model.graph, { inputs: true });
  return {
    model: attachFunctions(model),
    state,
    rate: rate.name,
    correction: correction.name,
    report: report.name,
  };
}
