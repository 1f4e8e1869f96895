import { quoteAll } from '../../graph/option-checks.js';
import { elementCount } from '../../graph/tensor/tensor.js';
import type { WeightDecision } from '../../training/prepare/weights/parameters.js';

function listed(weights: readonly WeightDecision[]): string {
  const numbers = weights.reduce((sum, { dims }) => sum + elementCount(dims), 0);
  return `${quoteAll(weights.map(({ name }) => name))} (${numbers.toLocaleString('en')} numbers)`;
}

/** One line for what is trained, and one for each reason to freeze. */
export function describeWeights(weights: readonly WeightDecision[]): string[] {
  const frozen = weights.filter(({ trained }) => !trained);
  return [
    `Trained: ${listed(weights.filter(({ trained }) => trained))}`,
    ...Array.from(
      new Set(frozen.map(({ reason }) => reason)),
      (shared) =>
        `Frozen, ${shared === 'listed in frozen' ? 'by --freeze' : shared}: ${listed(frozen.filter(({ reason }) => reason === shared))}`,
    ),
  ];
}
