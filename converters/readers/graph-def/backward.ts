import type { Operator } from '../../network/operator.js';
import { GRADIENT_SEED } from './schema.js';

const FORWARD_DESPITE_NAME = new Set(['StopGradient', 'GradientStop']);
/** As a seed's weight: the gradient came from outside the graph. */
const EXTERNAL_GRADIENT = -100;

export interface ForwardPass {
  operators: Operator[];
  /** Tensors whose last value comes from the backward pass. */
  gradients: Set<string>;
  /** Weight by the tensor that the backward pass starts from. */
  seeds: Map<string, number>;
}

/** Drops the backward operators, and with them whatever reads a gradient, such as updates. */
export function forwardPass(all: readonly Operator[]): ForwardPass {
  const pass: ForwardPass = { operators: [], gradients: new Set(), seeds: new Map() };
  const { operators, gradients, seeds } = pass;
  for (const operator of all) {
    const { type, inputs, outputs } = operator;
    const namedBackward = type.includes('Gradient') && !FORWARD_DESPITE_NAME.has(type);
    if (namedBackward || inputs.some((name) => gradients.has(name))) {
      for (const name of outputs) if (name) gradients.add(name);
      for (const [name, weight] of seedsOf(operator)) seeds.set(name, weight);
    } else {
      for (const name of outputs) gradients.delete(name);
      operators.push(operator);
    }
  }
  return pass;
}

function seedsOf({ type, inputs, outputs, args }: Operator): [string, number][] {
  const seed = Object.values(GRADIENT_SEED).find((candidate) => candidate.type === type);
  if (!seed) return [];
  const weights = [args.get(seed.weights) ?? []].flat().map(Number);
  return inputs.flatMap((name, i): [string, number][] => {
    const weight = weights[i] > EXTERNAL_GRADIENT ? weights[i] : 1;
    return name && outputs[i] && weight !== 0 ? [[name, weight]] : [];
  });
}
