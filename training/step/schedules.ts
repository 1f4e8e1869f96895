import {
  checkOptions,
  checkType,
  checkValue,
  COUNT,
  FRACTION,
  listOf,
  NAME,
  NON_NEGATIVE,
  NUMBER,
  POSITIVE_COUNT,
  required,
  type Check,
} from '../../graph/option-checks.js';

/** The factor on the learning rate, given the number of steps already taken and, under `fit`, the run's length. */
export type RateFactor = (step: number, totalSteps?: number) => number;

/** A schedule by its name. [Training](training.md#schedules) has the formulas. */
type Policy =
  | { type: 'constant' }
  | { type: 'step'; stepSize: number; gamma?: number }
  | { type: 'multistep'; milestones: readonly number[]; gamma?: number }
  | { type: 'exp'; gamma: number }
  | { type: 'inv'; gamma: number; power?: number }
  | { type: 'poly'; steps?: number; power?: number }
  | { type: 'cosine'; steps?: number }
  | { type: 'sigmoid'; stepSize: number; gamma: number };

export type Schedule = (Policy & { warmupSteps?: number; warmupShare?: number }) | RateFactor;

const CHECKS: Record<Policy['type'], Record<string, Check>> = {
  constant: {},
  step: { stepSize: required(POSITIVE_COUNT), gamma: NON_NEGATIVE },
  multistep: { milestones: required(listOf(COUNT)), gamma: NON_NEGATIVE },
  exp: { gamma: required(NON_NEGATIVE) },
  inv: { gamma: required(NON_NEGATIVE), power: NON_NEGATIVE },
  poly: { steps: required(POSITIVE_COUNT), power: NON_NEGATIVE },
  cosine: { steps: required(POSITIVE_COUNT) },
  sigmoid: { stepSize: required(COUNT), gamma: required(NUMBER) },
};

const DEFAULT_GAMMA = 0.1;

function factorAt(policy: Policy, step: number, totalSteps: number): number {
  switch (policy.type) {
    case 'constant':
      return 1;
    case 'step':
      return (policy.gamma ?? DEFAULT_GAMMA) ** Math.floor(step / policy.stepSize);
    case 'multistep':
      return (policy.gamma ?? DEFAULT_GAMMA) ** policy.milestones.filter((at) => at <= step).length;
    case 'exp':
      return policy.gamma ** step;
    case 'inv':
      return (1 + policy.gamma * step) ** -(policy.power ?? 1);
    case 'poly':
      return Math.max(1 - step / (policy.steps ?? totalSteps), 0) ** (policy.power ?? 1);
    case 'cosine':
      return (1 + Math.cos(Math.PI * Math.min(step / (policy.steps ?? totalSteps), 1))) / 2;
    case 'sigmoid':
      return 1 / (1 + Math.exp(-policy.gamma * (step - policy.stepSize)));
  }
}

/** Where `fit` will give the run's length, a schedule need not. */
export function resolveSchedule(
  schedule: Schedule = { type: 'constant' },
  isForFit: boolean = false,
): RateFactor {
  if (typeof schedule === 'function') {
    return (step, totalSteps) => {
      const factor = schedule(step, totalSteps);
      checkValue(`optimizer.schedule(${step})`, factor, required(NON_NEGATIVE));
      return factor;
    };
  }
  checkType('optimizer.schedule', schedule, CHECKS);
  const checks = { ...CHECKS[schedule.type] };
  if (isForFit && checks.steps) checks.steps = POSITIVE_COUNT;
  const warmup = { warmupSteps: COUNT, ...(isForFit && { warmupShare: FRACTION }) };
  checkOptions('optimizer.schedule', schedule, { type: NAME, ...checks, ...warmup });
  return (step, totalSteps) => {
    const { warmupShare = 0, warmupSteps = Math.round(warmupShare * (totalSteps ?? 0)) } = schedule;
    return (
      factorAt(schedule, step, totalSteps ?? Infinity) * (step < warmupSteps ? (step + 1) / warmupSteps : 1)
    );
  };
}
