import { attachFunctions, builderFor } from '../../custom-ops/definitions/index.js';
import type { GraphBuilder } from '../../graph/builder.js';
import { copyModel, definedNames, prune } from '../../graph/edit.js';
import { nextName } from '../../graph/metadata/training-info.js';
import type { Model, Value } from '../../graph/model.js';
import { backward } from '../autodiff/backward.js';
import { liftWeights } from '../prepare/master-weights.js';
import { changingWeights, type TrainingSpec } from '../prepare/training-spec.js';
import { seedRandomNodes } from '../prepare/random/seeded.js';
import { renameAxes } from '../prepare/shared-axes.js';
import { averageOverRanks } from './buckets.js';
import { fusedGradientRules, fuseForward, fuseStep, type Target } from './fusions/index.js';
import { joinedLosses } from './joined-losses.js';
import { advanceAverage } from './moving-average.js';
import type { Operands, Optimizer } from './optimizers.js';
import { averageKey, slotKey } from './optimizers.js';
import { pack } from './packing.js';
import { updateParameters } from './update.js';

/** A tensor that each step reads as `input` and writes anew as `output`. `key` names it in checkpoints. */
export interface StateLink {
  key: string;
  input: string;
  output: string;
  /** The output may be written over the input: a step that fails leaves it as it was. */
  inPlace?: boolean;
}

/** A model that hands state on from run to run. */
export interface StateGraph {
  model: Model;
  /** What it reads and writes. */
  state: StateLink[];
  /** What it only reads. */
  reads: Omit<StateLink, 'output'>[];
}

/** A model that ends in the update. */
export interface StepGraph extends StateGraph {
  /** The names of the scalar inputs that the optimizer reads. */
  scalars: Record<keyof Scalars, string>;
  /** The one output that is read back: each loss, then a number that is finite only if all new weights are. */
  report: string;
}

/** What a step's graphs are built for. */
export interface StepConfig extends Target {
  spec: TrainingSpec;
  optimizer: Optimizer;
  ranks: number;
}

/** The input that holds each weight that changes. */
export type Weights = ReadonlyMap<string, Value>;

interface Scalars extends Pick<Operands, 'rate' | 'correction'> {
  /** The share of the new weights in their moving average. */
  averageShare: Value;
}

/** What one batch gives. All shapes are fixed. */
export interface Measured {
  gradients: Value[];
  statistics: Value[];
  losses: Value[];
}

function toScalar(g: GraphBuilder, loss: Value): Value {
  const wide = g.cast(loss, 'float32');
  return loss.dims?.length === 0 ? wide : g.sum(wide);
}

function measure(g: GraphBuilder, { spec, ranks, stepOps }: StepConfig, weights: Weights): Measured {
  const own = spec.losses.map(({ name }) => toScalar(g, g.value(name)));
  const losses = ranks > 1 ? g.scope('join', () => joinedLosses(g, own, ranks)) : own;
  const seeds = new Map(losses.map(({ name }, index) => [name, g.scalar(spec.losses[index].weight)]));
  const trained = spec.parameters.map(({ name }) => weights.get(name)!);
  const gradients = backward(
    g,
    seeds,
    trained.map(({ name }) => name),
    fusedGradientRules(stepOps),
  );
  const like = (weight: Value, value: Value): Value => g.assume(g.cast(value, weight.type), weight.dims!);
  return {
    gradients: trained.map((weight) => like(weight, gradients.get(weight.name)!)),
    statistics: spec.statistics.map((name) => like(weights.get(name)!, g.value(nextName(name)))),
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

function reportOf(g: GraphBuilder, losses: readonly Value[], witnesses: readonly Value[]): Value {
  const join = (parts: readonly Value[]): Value =>
    pack(
      g,
      parts.map((part) => g.cast(part, 'float32')),
    );
  return join([...losses, g.sum(join(witnesses), [0], true)]);
}

/** One tensor of the state, before and after the step. */
export interface Change {
  key: string;
  before: Value;
  after: Value;
  inPlace?: boolean;
}

/** Updates the parameters. `reportOn` turns their witnesses into the report. */
function optimizerChanges(
  g: GraphBuilder,
  { spec, optimizer, stepOps }: StepConfig,
  weights: Weights,
  gradients: readonly Value[],
  { rate, correction }: Scalars,
  reportOn: (witnesses: Value[]) => Value,
): { changes: Change[]; report: Value } {
  const pending = spec.parameters.map((parameter, index) => {
    const weight = weights.get(parameter.name)!;
    const keys = optimizer.algorithm.slots.map((slot) => slotKey(slot, parameter.name));
    const slots = keys.map((key) => g.input(g.names.claim(key), weight));
    return { parameter, weight, slots, gradient: gradients[index], keys: [parameter.name, ...keys] };
  });
  const trials = updateParameters(g, optimizer, pending, { rate, correction }, stepOps);
  const report = reportOn([...new Set(trials.map(({ witness }) => witness))]);
  const changes = pending.flatMap(({ keys, weight, slots }, index) => {
    const { commit, inPlace } = trials[index];
    const next = g.scope(`${keys[0]}/update`, () => commit(report));
    return [weight, ...slots].map((before, i) => ({ key: keys[i], before, after: next[i], inPlace }));
  });
  return { changes, report };
}

function averageChange(g: GraphBuilder, weight: Change, share: Value): Change {
  const key = averageKey(weight.key);
  const before = g.input(g.names.claim(key), weight.before);
  return { key, before, after: g.scope(key, () => advanceAverage(g, before, weight.after, share)) };
}

export function outputChanges(g: GraphBuilder, changes: readonly Change[]): StateLink[] {
  return changes.map(({ key, before, after, inPlace }) => ({
    key,
    inPlace,
    input: before.name,
    output: g.output(after, g.names.claim(`${key}/updated`)).name,
  }));
}

/** Averages over the ranks, clips, updates, and makes the new state and the report the graph's outputs. */
export function addUpdate(
  g: GraphBuilder,
  config: StepConfig,
  weights: Weights,
  local: Measured,
): Pick<StepGraph, 'state' | 'scalars' | 'report'> {
  const { spec, optimizer, ranks } = config;
  const { gradients, statistics, losses } = ranks > 1 ? g.scope('average', () => averaged(g, local)) : local;
  const [rate, correction, averageShare] = ['learning_rate', 'correction', 'average_share'].map((name) =>
    g.input(g.names.claim(name), { type: 'float32', dims: [] }),
  );
  const { changes, report } = optimizerChanges(
    g,
    config,
    weights,
    gradients,
    { rate, correction, averageShare },
    (witnesses) => g.scope('report', () => reportOf(g, losses, [...statistics, ...witnesses])),
  );
  changes.push(
    ...spec.statistics.map((key, index) => ({ key, before: weights.get(key)!, after: statistics[index] })),
  );
  const ofWeights = changes.filter(({ key }) => weights.has(key));
  const averages = optimizer.averageShare
    ? ofWeights.map((weight) => averageChange(g, weight, averageShare))
    : [];
  return {
    state: outputChanges(g, [...changes, ...averages]),
    scalars: { rate: rate.name, correction: correction.name, averageShare: averageShare.name },
    report: g.output(report).name,
  };
}

/** Lifts the weights to inputs, differentiates, lets `finish` add the outputs, and keeps what those need. */
export function buildBackwardPass<Rest>(
  config: StepConfig,
  finish: (g: GraphBuilder, weights: Weights, measured: Measured) => Rest,
): Rest & { model: Model } {
  const { spec } = config;
  const fused = config.stepOps.size > 0;
  const model = copyModel(spec.model);
  renameAxes(model.graph, spec.stepInputs);
  seedRandomNodes(model.graph);
  const lifted = liftWeights(model.graph, changingWeights(spec));
  const { graph } = model;
  if (fused) {
    const whole = builderFor(graph);
    const wanted = [...spec.losses.map(({ name }) => name), ...spec.statistics.map(nextName)];
    graph.outputs = wanted.map((name) => ({ name, type: whole.value(name).type }));
    fuseForward(
      graph,
      spec.parameters.map(({ name }) => lifted.get(name)!),
      config,
    );
  }
  const g = builderFor(graph);
  const weights = new Map([...lifted].map(([name, input]) => [name, g.value(input)]));
  const forward = definedNames(graph);
  const measured = measure(g, config, weights);
  graph.outputs = [];
  const rest = finish(g, weights, measured);
  prune(graph);
  if (fused) fuseStep(graph, forward, config);
  prune(graph, { inputs: true });
  return { ...rest, model: attachFunctions(model) };
}

/** Forward, backward and update as one model. */
export function buildStepGraph(config: StepConfig): StepGraph {
  return buildBackwardPass(config, (g, weights, measured) => ({
    ...addUpdate(g, config, weights, measured),
    reads: [],
  }));
}
