import { builderFor } from '../../custom-ops/definitions/index.js';
import type { GraphBuilder } from '../../graph/builder.js';
import { InputError, quote } from '../../graph/errors.js';
import { nextName, RANDOM_STATE } from '../../graph/metadata/training-info.js';
import type { Model, Value } from '../../graph/model.js';
import {
  checkOptions,
  checkValue,
  NAME,
  NUMBER,
  OBJECT,
  quoteAll,
  required,
} from '../../graph/option-checks.js';
import { isFloat } from '../../graph/tensor/data-type.js';
import { attachLoss, type AttachedLoss } from './attached-losses.js';
import { FixedBatchError, openBatch } from './open-batch.js';
import { withDistinctAxes } from './shared-axes.js';
import { trainBatchNorms, trainDropouts, usesBatchStatistics } from './train-phase.js';
import {
  chooseParameters,
  type Parameter,
  type ParameterOptions,
  type WeightDecision,
} from './weights/parameters.js';
import type { Precedent } from './weights/selection.js';
import { restoreWeights } from './weights/stored.js';
import type { TieOptions } from './weights/ties.js';

/** A tensor of the model, by name, or a loss to attach. One that is not a scalar is summed. */
export type Loss = string | { name: string; weight?: number; type?: undefined } | AttachedLoss;

export interface SpecOptions extends ParameterOptions, TieOptions {
  /** Several are summed. By default the one that the model was trained with, its own, or its task's. */
  loss?: Loss | readonly Loss[];
  /** Switches on every BatchNormalization and Dropout of a file that was exported for inference. */
  forceTrainPhase?: boolean;
  /** Frees a batch size that the export fixed. */
  openBatch?: boolean;
}

export interface WeightedLoss {
  name: string;
  weight: number;
}

/** What is to be minimised, and over what. */
export interface TrainingSpec {
  /** In the train phase, with its losses. */
  model: Model;
  /** What the caller may feed. */
  inputs: Map<string, Value>;
  /** All of the model's inputs, with the axis names that a step may rely on. */
  stepInputs: Value[];
  /** Those that came with attached losses. */
  attachedInputs: Set<string>;
  /** The model's own, without the next running statistics. */
  outputs: string[];
  losses: WeightedLoss[];
  /** The same, as they were asked for. */
  requested: readonly Loss[];
  parameters: Parameter[];
  statistics: string[];
  weights: readonly WeightDecision[];
  /** Set where `openBatch` failed. */
  whyBatchIsFixed?: string;
}

export function changingWeights({ parameters, statistics }: TrainingSpec): string[] {
  return [...parameters.map(({ name }) => name), ...statistics];
}

/** Attaches it, if it is not a tensor of the model. `outputs` are the model's own. */
export function resolveLoss(g: GraphBuilder, given: Loss, outputs: readonly string[]): WeightedLoss {
  const loss = typeof given === 'string' ? { name: given } : given;
  checkValue('loss', loss, { ...required(OBJECT), expected: 'a name or an object' });
  if (loss.type !== undefined) return { name: attachLoss(g, loss, outputs), weight: loss.weight ?? 1 };
  checkOptions('loss', loss, { type: NAME, name: required(NAME), weight: NUMBER });
  const { name, weight = 1 } = loss;
  if (!g.has(name))
    throw new InputError(
      `The loss ${quote(name)} is not in the model. Its outputs are ${quoteAll(outputs)}.`,
    );
  if (!isFloat(g.value(name).type))
    throw new InputError(`The loss ${quote(name)} is ${g.value(name).type}, not a float.`);
  return { name, weight };
}

function checkDistinct(losses: readonly WeightedLoss[]): void {
  if (losses.length === 0) throw new InputError('Give at least one loss.');
  const twice = losses.find(({ name }, index) => losses.findIndex((other) => other.name === name) < index);
  if (twice) throw new InputError(`The loss ${quote(twice.name)} is listed twice. Give it a weight instead.`);
}

/** A batch that stays fixed is a fault only once another size is fed. */
export function tryToOpenBatch(model: Model): string | undefined {
  try {
    return void openBatch(model);
  } catch (error) {
    if (error instanceof FixedBatchError) return error.message;
    throw error;
  }
}

/** Takes `model` over, and edits it. */
export function specifyTraining(
  model: Model,
  options: SpecOptions & { loss: readonly Loss[] },
  precedent?: Precedent,
): TrainingSpec {
  const provenance = restoreWeights(model, options, precedent);
  const whyBatchIsFixed = options.openBatch ? tryToOpenBatch(model) : undefined;
  const { graph } = model;
  const force = options.forceTrainPhase ?? false;
  trainBatchNorms(graph, (node) => force || usesBatchStatistics(node));
  trainDropouts(graph, force);

  const outputNames = new Set(graph.outputs.map(({ name }) => name));
  const statistics = [...graph.initializers.keys()].filter((name) => outputNames.has(nextName(name)));
  for (const name of statistics) outputNames.delete(nextName(name));
  const outputs = [...outputNames];

  const g = builderFor(graph);
  const ownInputs = graph.inputs.length;
  const losses = options.loss.map((loss) => resolveLoss(g, loss, outputs));
  checkDistinct(losses);
  return {
    model,
    inputs: new Map(
      graph.inputs.filter(({ name }) => name !== RANDOM_STATE).map((input) => [input.name, input]),
    ),
    stepInputs: withDistinctAxes(graph),
    attachedInputs: new Set(graph.inputs.slice(ownInputs).map(({ name }) => name)),
    outputs,
    losses,
    requested: options.loss,
    ...chooseParameters(
      { model, losses: losses.map(({ name }) => name), statistics, provenance, precedent },
      options,
    ),
    statistics,
    whyBatchIsFixed,
  };
}
