import {
  checkOptions,
  checkType,
  checkValue,
  COUNT,
  listOf,
  NAME,
  NON_NEGATIVE,
  POSITIVE_COUNT,
  required,
  type Rule,
} from '../../graph/option-checks.js';

/** The factor on the learning rate, given the number of steps already taken. */
export type RateFactor = (step: number) => number;

type Policy =
  | { type: 'constant' }
  | { type: 'step'; stepSize: number; gamma?: number }
  | { type: 'multistep'; milestones: readonly number[]; gamma?: number }
  | { type: 'exp'; gamma: number }
  | { type: 'inv'; gamma: number; power?: number }
  | { type: 'poly'; steps: number; power?: number }
  | { type: 'cosine'; steps: number };

export type Schedule = (Policy & { warmupSteps?: number }) | RateFactor;

const RULES: Record<Policy['type'], Record<string, Rule>> = {
  constant: {},
  step: { stepSize: required(POSITIVE_COUNT), gamma: NON_NEGATIVE },
  multistep: { milestones: required(listOf(COUNT)), gamma: NON_NEGATIVE },
  exp: { gamma: required(NON_NEGATIVE) },
  inv: { gamma: required(NON_NEGATIVE), power: NON_NEGATIVE },
  poly: { steps: required(POSITIVE_COUNT), power: NON_NEGATIVE },
  cosine: { steps: required(POSITIVE_COUNT) },
};

const DEFAULT_GAMMA = 0.1;

function factorAt(policy: Policy, step: number): number {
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
      return Math.max(1 - step / policy.steps, 0) ** (policy.power ?? 1);
    case 'cosine':
      return (1 + Math.cos(Math.PI * Math.min(step / policy.steps, 1))) / 2;
  }
}

export function resolveSchedule(schedule: Schedule = { type: 'constant' }): RateFactor {
  if (typeof schedule === 'function') {
    return (step) => {
      const factor = schedule(step);
      checkValue(`optimizer.schedule(${step})`, factor, required(NON_NEGATIVE));
      return factor;
    };
  }
  checkType('optimizer.schedule', schedule, RULES);
  checkOptions('optimizer.schedule', schedule, { type: NAME, ...RULES[schedule.type], warmupSteps: COUNT });
  const { warmupSteps = 0 } = schedule;
  return (step) => factorAt(schedule, step) * (step < warmupSteps ? (step + 1) / warmupSteps : 1);
}
