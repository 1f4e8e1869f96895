import type { GraphBuilder } from '../../graph/builder.js';
import type { Value } from '../../graph/model.js';
import { checkOptions, COUNT, FRACTION, required } from '../../graph/option-checks.js';

export interface MovingAverage {
  /** The share of the old average that each step keeps, such as 0.999. */
  decay: number;
  /** The decay at step `t` is `decay * (1 - exp(-t / warmupSteps))`, so that the first weights are soon forgotten. */
  warmupSteps?: number;
}

/** The share of the new weights at a step, counted from 1. float32 would keep few digits of the decay itself. */
export type AverageShare = (step: number) => number;

export function resolveMovingAverage(options: MovingAverage | undefined): AverageShare | undefined {
  if (options === undefined) return undefined;
  checkOptions('optimizer.movingAverage', options, { decay: required(FRACTION), warmupSteps: COUNT });
  const { decay, warmupSteps = 0 } = options;
  return (step) => 1 - decay * (1 - Math.exp(-step / warmupSteps));
}

export function advanceAverage(g: GraphBuilder, average: Value, weight: Value, share: Value): Value {
  return g.add(average, g.mul(g.sub(weight, average), g.cast(share, weight.type)));
}
