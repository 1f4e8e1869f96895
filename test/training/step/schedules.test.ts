import { expect, test } from 'vitest';
import { resolveSchedule, type Schedule } from '../../../training/step/schedules.js';

test.each<[Schedule, number[]]>([
  [{ type: 'constant', warmupSteps: 4 }, [0.25, 0.5, 0.75, 1, 1]],
  [{ type: 'step', stepSize: 2 }, [1, 1, 0.1, 0.1, 0.01]],
  [{ type: 'multistep', milestones: [1, 3], gamma: 0.5 }, [1, 0.5, 0.5, 0.25, 0.25]],
  [{ type: 'exp', gamma: 0.5 }, [1, 0.5, 0.25]],
  [{ type: 'inv', gamma: 1, power: 2 }, [1, 1 / 4, 1 / 9]],
  [{ type: 'poly', steps: 2, power: 2 }, [1, 0.25, 0, 0]],
  [{ type: 'cosine', steps: 3, warmupSteps: 2 }, [0.5, 0.75, 0.25, 0, 0]],
])('%j', (schedule, factors) => {
  const factorAt = resolveSchedule(schedule);
  factors.forEach((factor, step) => expect(factorAt(step)).toBeCloseTo(factor, 12));
});

test.each<[unknown, RegExp]>([
  ['cosine', /schedule must be an object, not 'cosine'/],
  [{ type: 'linear' }, /one of constant, step.*not 'linear'/],
  [{ type: 'cosine' }, /schedule.steps must be an integer above 0/],
  [{ type: 'step', stepSize: 2, gama: 1 }, /no option 'gama'/],
  [(step: number) => 0 / step, /schedule\(0\) must be a number, at least 0, not NaN/],
])('refuses %j', (schedule, message) => {
  expect(() => resolveSchedule(schedule as Schedule)(0)).toThrow(message);
});
