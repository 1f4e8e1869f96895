import { describe, expect, it } from 'vitest';
import { checkAgreement } from '../../bench/harness/agreement.js';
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

it('a page gets new figures only between their markers', () => {
  const page = (figures) =>
    `a\n<!-- bench:main -->\n\n${figures}\n\n<!-- /bench -->\n<!-- bench:other -->b<!-- /bench -->`;
  expect(fillPage(page('old'), new Map([['main', '$& new']]))).toBe(page('$& new'));
});
