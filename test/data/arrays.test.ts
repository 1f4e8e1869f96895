import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import type { Need } from '../../data/arrays/fitting.js';
import { arrayLoader } from '../../data/arrays/loader.js';
import { arrayDataset, splitDataset, type ArrayDataset } from '../../data/dataset.js';
import { openDataset } from '../../data/node-dataset.js';
import { tensorOf, toNumbers, zeros, type TensorData } from '../../graph/tensor/tensor.js';
import { temporaryFolder } from '../custom-ops/node/helpers.js';
import { judge, requiresPython } from '../support/python.js';

const NEEDS: Need[] = [
  { name: 'data', type: 'float32', dims: ['N', 1, 2, 2] },
  { name: 'label', type: 'float32', dims: ['N'], labels: { classes: 3, ignored: [], onePerSample: true } },
];
const data = tensorOf('float32', [2, 1, 2, 2], [1, 2, 3, 4, 5, 6, 7, 8]);
const label = tensorOf('float32', [2], [2, 0]);
const load = async (arrays: Record<string, TensorData>) =>
  (await arrayLoader(arrayDataset(arrays, 'a.npz'), NEEDS)).load({ indices: [0, 1], whole: [0, 1] });

it.each([
  ['other types', { data: tensorOf('float64', data.dims, data.data), label: tensorOf('uint8', [2], [2, 0]) }],
  ['one-hot labels', { data, label: tensorOf('float64', [2, 3], [0, 0, 1, 1, 0, 0]) }],
  ['a column of labels', { data, label: { ...label, dims: [2, 1] } }],
  ['no axis for the channel', { data: { ...data, dims: [2, 2, 2] }, label }],
  ['the channel last', { data: { ...data, dims: [2, 2, 2, 1] }, label }],
  ['no names', { arr_0: data, arr_1: label }],
  ['other names', { y: label, x: data }],
  ['an array to pass over', { data, label, mean: zeros('float32', [1, 2, 2]) }],
])('arrays with %s give the same feeds', async (_, arrays) =>
  expect(await load(arrays)).toEqual({ data, label }),
);

it('the two parts of a split feed each sample once', async () => {
  const x = tensorOf('float32', [5], [0, 1, 2, 3, 4]);
  const parts = splitDataset(arrayDataset({ x }), 0.4).map(async (part) => {
    const loader = await arrayLoader(part, [{ name: 'x', type: 'float32' }]);
    const indices = [0, 1, 2].slice(0, loader.length);
    return toNumbers((await loader.load({ indices, whole: indices })).x);
  });
  expect((await Promise.all(parts)).flat().sort()).toEqual([0, 1, 2, 3, 4]);
});

it.each([
  [
    { label: tensorOf('float64', [2], [0, 0.1]) },
    /'label' of 'a.npz' holds 0.1 at sample 1, .* no fractions/,
  ],
  [{ label: tensorOf('int64', [2], [3, 1]) }, /'label' of 'a.npz' holds 3 at sample 0, .* from 0 to 2/],
  [{ label: tensorOf('float32', [2, 3], [0, 0, 1, 0.5, 0.5, 0]) }, /not one-hot at sample 1/],
  [
    { data: zeros('float32', [2, 1, 3, 3]) },
    /is float32\[2,1,3,3\], and the input 'data' takes float32\[N,1,2,2\]/,
  ],
])('refusal %#', (arrays, message) => expect(load({ data, label, ...arrays })).rejects.toThrow(message));

describe('large arrays, as NumPy saves them', () => {
  requiresPython('numpy');
  const folder = temporaryFolder();

  it('are read by the row, compressed or not, past arrays of text', async () => {
    await judge('save_arrays.py', folder);
    for (const name of ['plain.npz', 'packed.npz']) {
      const { arrays } = (await openDataset(join(folder, name))) as ArrayDataset;
      expect([...arrays.keys()]).toEqual(['rows']);
      const rows = await arrays.get('rows')!.rows([8999, 0, 4321]);
      expect([rows.dims, toNumbers(rows).filter((_, i) => i % 1000 === 999)]).toEqual([
        [3, 1000],
        [8999, 0, 4321],
      ]);
    }
  });
});
