import { upstreamInputs } from '../../graph/edit.js';
import { nextName, readTrainingInfo } from '../../graph/metadata/training-info.js';
import type { Model } from '../../graph/model.js';
import { classLabelsOf } from '../prepare/losses/class-labels.js';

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
