import { describe, expect, it } from 'vitest';
import { checkAgreement, checkGradients } from '../../bench/harness/agreement.js';
import { fillPage } from '../../bench/harness/report.js';
import { tensorOf } from '../../graph/tensor/tensor.js';

const results = (...values: number[]) => ({ y: tensorOf('float32', [values.length], values) });

describe("the benchmark's agreement check", () => {
  const check = (ours) => () => checkAgreement('work', ours, results(100, 1), 1e-4);

  it('allows a share of the largest value', () => expect(check(results(100, 1.005))).not.toThrow());

  it.each([
    ['another value', results(100, 1.02)],
    ['a NaN', results(100, NaN)],
    ['another shape', results(100)],
    ['a missing result', {}],
  ])('refuses %s', (_, ours) => expect(check(ours)).toThrow('work: y'));
});

describe("the benchmark's gradient check", () => {
  const check = (ours, theirs) => () => checkGradients('work', ours, theirs, results(3, 4));

  it("allows 1e-4, or ten times PyTorch's error", () => {
    expect(check(results(3, 4.0004), results(3, 4))).not.toThrow();
    expect(check(results(3, 4.4), results(3, 4.05))().ours).toBeCloseTo(0.08);
  });

  it.each([[results(3, 4.001)], [results(3, NaN)], [results(3)], [{}]])('refuses %j', (ours) =>
    expect(check(ours, results(3, 4))).toThrow('the gradient of y'),
  );
});

it('a page gets new figures only between their markers', () => {
  const page = (figures) =>
    `a\n<!-- bench:main -->\n\n${figures}\n\n<!-- /bench -->\n<!-- bench:other -->b<!-- /bench -->`;
  expect(fillPage(page('old'), new Map([['main', '$& new']]))).toBe(page('$& new'));
});
