import type { GraphBuilder } from '../../graph/builder.js';
import type { Value } from '../../graph/model.js';
import type { Parameter } from '../prepare/weights/parameters.js';
import { fusedUpdate } from './fusions/index.js';
import type { Operands, Optimizer } from './optimizers.js';

export interface Updated {
  weight: Value;
  slots: Value[];
}

function times(g: GraphBuilder, x: Value, factor: number): Value {
  return factor === 1 ? x : g.mul(x, factor);
}

function clipped(g: GraphBuilder, gradient: Value, limit: number): Value {
  if (limit === 0) return gradient;
  const norm = g.sqrt(g.reduce('ReduceSumSquare', gradient));
  return g.mul(gradient, g.div(limit, g.max(norm, limit)));
}

/** Scales all gradients by one factor, so that their joint norm after `scaleGradient` is within the limit. */
export function clipByGlobalNorm(g: GraphBuilder, { settings }: Optimizer, gradients: Value[]): Value[] {
  if (settings.clipGlobalNorm === 0) return gradients;
  const limit = settings.clipGlobalNorm / settings.scaleGradient;
  const squares = gradients.map((gradient) => g.cast(g.reduce('ReduceSumSquare', gradient), 'float32'));
  const norm = g.sqrt(squares.reduce((total, square) => g.add(total, square)));
  const factor = g.div(limit, g.max(norm, limit));
  return gradients.map((gradient) => g.mul(gradient, g.cast(factor, gradient.type)));
}

/** One parameter's update, in Dragon's order: scale, clip, decay, then the optimizer's own rule. */
export function updateParameter(
  g: GraphBuilder,
  optimizer: Optimizer,
  multipliers: Parameter,
  weight: Value,
  operands: Operands,
  fused: boolean,
): Updated {
  const { algorithm, settings } = optimizer;
  const rate = times(g, g.cast(operands.rate, weight.type), multipliers.learningRate);
  const correction = g.cast(operands.correction, weight.type);
  const decay = settings.weightDecay * multipliers.weightDecay;

  let gradient = clipped(g, times(g, operands.gradient, settings.scaleGradient), settings.clipGradient);
  if (fused && weight.type === 'float32') {
    const [next, ...slots] = fusedUpdate(g, optimizer, weight, decay, { ...operands, gradient, rate });
    return { weight: next, slots };
  }

  let decayed = weight;
  if (decay > 0 && algorithm.decouplesDecay) decayed = g.mul(weight, g.sub(1, g.mul(rate, decay)));
  else if (decay > 0) gradient = g.add(gradient, g.mul(weight, decay));

  const { change, slots } = algorithm.advance(g, settings, { ...operands, gradient, rate, correction });
  return { weight: g.sub(decayed, change), slots };
}
