import { attachFunctions, builderFor } from '../../custom-ops/definitions/index.js';
import type { GraphBuilder } from '../../graph/builder.js';
import { copyModel, prune } from '../../graph/edit.js';
import type { Model, Value } from '../../graph/model.js';
import { nextName } from '../../graph/training-info.js';
import { backward } from '../autodiff/backward.js';
import { downstreamOf } from '../autodiff/flow.js';
import { liftWeights } from '../prepare/master-weights.js';
import { changingWeights, type Problem } from '../prepare/objective.js';
import { averageOverRanks } from './buckets.js';
import { fusedGradientRules, fuseLayers } from './fusions/index.js';
import { joinedLosses } from './joined-losses.js';
import type { Operands, Optimizer } from './optimizers.js';
import { slotKey } from './optimizers.js';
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
  /** The one output that is read back: each loss, then a number that is finite only if all new weights are. */
  report: string;
}

/** The input that holds each weight that changes. */
type Weights = ReadonlyMap<string, Value>;

type Scalars = Pick<Operands, 'rate' | 'correction'>;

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

function measure(
  g: GraphBuilder,
  problem: Problem,
  weights: Weights,
  ranks: number,
  fused: boolean,
): Measured {
  const own = problem.losses.map(({ name }) => toScalar(g, g.value(name)));
  const losses = ranks > 1 ? g.scope('join', () => joinedLosses(g, own, ranks)) : own;
  const seeds = new Map(losses.map(({ name }, index) => [name, g.scalar(problem.losses[index].weight)]));
  const trained = problem.parameters.map(({ name }) => weights.get(name)!);
  const gradients = backward(
    g,
    seeds,
    trained.map(({ name }) => name),
    fused ? fusedGradientRules : {},
  );
  const like = (weight: Value, value: Value): Value => g.assume(g.cast(value, weight.type), weight.dims!);
  return {
    gradients: trained.map((weight) => like(weight, gradients.get(weight.name)!)),
    statistics: problem.statistics.map((name) => like(weights.get(name)!, g.value(nextName(name)))),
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

function reportOf(g: GraphBuilder, losses: readonly Value[], weights: readonly Value[]): Value {
  const witness = weights.map((weight) => toScalar(g, weight)).reduce((total, sum) => g.add(total, sum));
  const entries = [...losses, witness].map((scalar) => g.reshape(scalar, [1]));
  return g.concat(entries, 0);
}

/** One tensor of the state, before and after the step. */
interface Change {
  key: string;
  before: Value;
  after: Value;
}

function addUpdates(
  g: GraphBuilder,
  { parameters }: Problem,
  optimizer: Optimizer,
  weights: Weights,
  gradients: readonly Value[],
  scalars: Scalars,
  fused: boolean,
): Change[] {
  return parameters.flatMap((parameter, index) => {
    const weight = weights.get(parameter.name)!;
    const keys = optimizer.algorithm.slots.map((slot) => slotKey(slot, parameter.name));
    const slots = keys.map((key) => g.input(g.names.claim(key), weight));
    const operands = { ...scalars, gradient: gradients[index], slots };
    const updated = g.scope(`${parameter.name}/update`, () =>
      updateParameter(g, optimizer, parameter, weight, operands, fused),
    );
    return [
      { key: parameter.name, before: weight, after: updated.weight },
      ...keys.map((key, slot) => ({ key, before: slots[slot], after: updated.slots[slot] })),
    ];
  });
}

/**
 * Lifts the weights to inputs, differentiates, averages over the ranks, updates, and keeps what that needs.
 * A `fused` step has the same state and results, and uses ops that are fast only on our CPU kernels.
 */
export function buildStepGraph(
  problem: Problem,
  optimizer: Optimizer,
  ranks: number,
  fused: boolean = false,
): StepGraph {
  const model = copyModel(problem.model);
  const lifted = liftWeights(model.graph, changingWeights(problem));
  const g = builderFor(model.graph);
  const weights = new Map([...lifted].map(([name, input]) => [name, g.value(input)]));

  const varying = downstreamOf(
    g,
    problem.parameters.map(({ name }) => lifted.get(name)!),
  );

  const local = measure(g, problem, weights, ranks, fused);
  const { gradients, statistics, losses } = ranks > 1 ? g.scope('average', () => averaged(g, local)) : local;

  const [rate, correction] = ['learning_rate', 'correction'].map((name) =>
    g.input(g.names.claim(name), { type: 'float32', dims: [] }),
  );
  const changes = [
    ...addUpdates(g, problem, optimizer, weights, gradients, { rate, correction }, fused),
    ...problem.statistics.map((key, index) => ({ key, before: weights.get(key)!, after: statistics[index] })),
  ];

  model.graph.outputs = [];
  const state = changes.map(({ key, before, after }) => ({
    key,
    input: before.name,
    output: g.output(after, g.names.claim(`${key}/updated`)).name,
  }));
  const newWeights = changes.filter(({ key }) => weights.has(key)).map(({ after }) => after);
  const report = g.output(g.scope('report', () => reportOf(g, losses, newWeights)));
  prune(model.graph, { inputs: true });
  if (fused) fuseLayers(g, varying);
  return {
    model: attachFunctions(model),
    state,
    rate: rate.name,
    correction: correction.name,
    report: report.name,
  };
}
