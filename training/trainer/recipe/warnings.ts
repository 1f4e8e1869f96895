// Says where a rate that the user chose is likely to undo what the weights have learnt.
import { quote } from '../../../graph/errors.js';
import type { TrainingSpec } from '../../prepare/training-spec.js';
import type { Optimizer } from '../../step/optimizers.js';
import { scaleOf, type Survey } from './pretrained.js';

/** SGD's effect on a filter grows with the square of the factor by which folding has shrunk it. */
const MOST_SGD_RATE = 5e-4;
/** Of a weight's own scale, for the optimizers that move every number by about their rate. */
const MOST_RELATIVE_RATE = 0.03;
/** A shallow network never had norms. */
const LEAST_FOLDED = 8;

const ADVICE = 'Give no optimizer and no rate, and `train` or `fit` choose a rate for each tensor.';

export function rateWarnings(
  { model, parameters }: TrainingSpec,
  { type, settings }: Optimizer,
  { layers, pretrained }: Survey,
): string[] {
  const bare = parameters
    .filter(({ name }) => pretrained.has(name) && layers.has(name) && !layers.get(name)!.norm)
    .map(({ name, learningRate }) => ({ name, rate: learningRate * settings.learningRate }));
  const subject = `Warning: ${type} at a rate of ${settings.learningRate} is likely to wreck the trained weights.`;
  if (type === 'sgd' || type === 'nesterov') {
    const filters = bare.filter(
      ({ name, rate }) => layers.get(name)!.nodes[0].opType === 'Conv' && rate > MOST_SGD_RATE,
    );
    if (filters.length < LEAST_FOLDED) return [];
    return [
      `${subject} ${filters.length} convolutions have no norm after them, as when an exporter has folded it in. ${ADVICE}`,
    ];
  }
  const [worst] = bare
    .map(({ name, rate }) => ({ name, share: rate / scaleOf(model.graph.initializers.get(name)!) }))
    .filter(({ share }) => share > MOST_RELATIVE_RATE && share < Infinity)
    .sort((a, b) => b.share - a.share);
  if (!worst) return [];
  return [
    `${subject} One step may change ${quote(worst.name)} by ${Math.round(100 * worst.share)}%, and no norm follows it. ${ADVICE}`,
  ];
}
