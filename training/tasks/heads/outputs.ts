// A model's outputs, and the inputs that only its losses read.
import { builderFor } from '../../../custom-ops/definitions/index.js';
import { prune, upstreamInputs } from '../../../graph/edit.js';
import {
  nextName,
  RANDOM_STATE,
  readTrainingInfo,
  recordTrainingInfo,
} from '../../../graph/metadata/training-info.js';
import type { Model, Value } from '../../../graph/model.js';
import { classLabelsOf } from '../../prepare/losses/class-labels.js';
import { readersIn, usesOf } from '../../prepare/tracing.js';
import type { Head } from './find.js';

/** The outputs that are no loss, no running statistic, and need no labels. */
export function predictionsOf(model: Model, losses: readonly string[] = []): string[] {
  const { graph } = model;
  const recorded = readTrainingInfo(model)?.losses.map(({ name }) => name) ?? [];
  const others = new Set([...losses, ...recorded, ...Array.from(graph.initializers.keys(), nextName)]);
  const labels = classLabelsOf(model).map(({ input }) => input);
  return graph.outputs
    .map(({ name }) => name)
    .filter(
      (name) =>
        !others.has(name) && !upstreamInputs(graph, [name]).some((input) => labels.includes(input.name)),
    );
}

/** Those of `inputs` that the head does not depend on. */
export function targetInputs(
  { graph }: Model,
  { logits }: Head,
  inputs: readonly Value[] = graph.inputs,
): Value[] {
  const own = new Set([RANDOM_STATE, ...upstreamInputs(graph, [logits]).map(({ name }) => name)]);
  return inputs.filter(({ name }) => !own.has(name));
}

/** A name for the labels of a loss to attach, which is not that of something computed. */
export function labelsNameFor(model: Model): string {
  const g = builderFor(model.graph);
  return model.graph.inputs.some(({ name }) => name === 'labels') ? 'labels' : g.names.claim('labels');
}

/** So that a model whose only outputs are losses can predict once it is written. */
export function showLogits(model: Model, { logits }: Head): void {
  if (predictionsOf(model).length > 0) return;
  const g = builderFor(model.graph);
  g.output(g.value(logits));
}

/** Takes out what a model had for another task: its losses, and its softmax or sigmoid. */
export function changeActivation(model: Model, head: Head, activation: Head['activation']): string[] {
  if (!head.activation || head.activation === activation) return [];
  const { graph } = model;
  const targets = new Set(targetInputs(model, head).map(({ name }) => name));
  graph.outputs = graph.outputs.filter(
    ({ name }) => !upstreamInputs(graph, [name]).some((input) => targets.has(input.name)),
  );
  const info = readTrainingInfo(model);
  if (info) recordTrainingInfo(model, { ...info, losses: [] });
  showLogits(model, head);
  prune(graph, { inputs: true });
  const replacement =
    activation === 'sigmoid'
      ? { opType: 'Sigmoid', attributes: {} }
      : { opType: 'Softmax', attributes: { axis: { kind: 'int', value: head.axis } } };
  for (const { node } of usesOf(readersIn(graph), head.logits))
    if (['Softmax', 'LogSoftmax', 'Sigmoid'].includes(node.opType)) Object.assign(node, replacement);
  return [
    `A ${activation} takes the place of the model's ${head.activation}${targets.size > 0 ? ', and of its own losses' : ''}.`,
  ];
}
