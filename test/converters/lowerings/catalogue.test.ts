import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { CAFFE_LOWERINGS } from '../../../converters/lowerings/caffe/index.js';
import { OPERATOR_TYPES } from '../../../converters/lowerings/index.js';
import type { Dialect } from '../../../converters/network/operator.js';
import type { TensorData } from '../../../graph/tensor/tensor.js';
import { expectAllClose } from '../../support/compare.js';
import { CATALOGUE } from './catalogue.js';
import { runOne, t } from './support.js';

function named(prefix: string, values: unknown[]) {
  const asTensor = (value: unknown) => (Object(value).dims ? (value as TensorData) : t(value));
  return Object.fromEntries(values.map((value, i) => [`${prefix}${i}`, asTensor(value)]));
}

describe.each(['2019', '2024'] as Dialect[])('%s', (dialect) => {
  it.each(CATALOGUE[dialect])('%s %j', async (type, args, inputs, ...results) => {
    const expected = named('y', results);
    const spec = { type, args, dialect, inputs: named('x', inputs), outputs: Object.keys(expected) };
    expectAllClose(await runOne(spec), expected);
    // An open size is never taken for a size of 1, so those stay fixed.
    const open = (axis: number, name: string) => name === 'x0' && axis === 0 && spec.inputs.x0.dims[0] !== 1;
    expectAllClose(await runOne({ ...spec, open }), expected);
  });
});

it('documents every operator, and no other', () => {
  const page = readFileSync(new URL('../../../docs/operators.md', import.meta.url), 'utf8');
  const tables = page.slice(0, page.indexOf('## Not supported'));
  const firstCells = tables.match(/^\| `.*?\|/gm)!.join();
  const documented = new Set(Array.from(firstCells.matchAll(/`(\w+)`/g), ([, type]) => type));
  expect([...documented].sort()).toEqual([...new Set([...OPERATOR_TYPES, ...CAFFE_LOWERINGS.keys()])].sort());
});
