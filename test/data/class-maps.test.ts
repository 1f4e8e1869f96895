import { describe, expect, it } from 'vitest';
import { bestClasses } from '../../data/masks/class-maps.js';
import { maskLoader } from '../../data/masks/loader.js';
import type { PictureInput } from '../../data/pictures/preprocessing.js';
import { toNumbers } from '../../graph/tensor/tensor.js';
import { floats, masksOf } from '../training/tasks/support.js';

it('scales scores bilinearly, by the middles of the pixels, before it takes the best', () => {
  // The second class rises from 0 to 8, through 1, 3, 5 and 7.
  const scores = (dims: number[]) => floats([2, 2, ...dims], 9, 9, 0, 0, 2, 2, 0, 8);
  expect([...bestClasses(scores([1, 2]), 1, { width: 8, height: 1 }).data].join('')).toBe('00011111');
  expect([...bestClasses(scores([2, 1]), 1, { width: 1, height: 8 }).data].join('')).toBe('00011111');
  expect([...bestClasses(floats([1, 2, 1, 1], 3, 3), 0, { width: 1, height: 1 }).data]).toEqual([0]);
});

describe('a mask', () => {
  const ROWS = [
    '01201201',
    '12012012',
    '20120120',
    '00112200',
    '11220011',
    '22001122',
    '01010101',
    '21212121',
  ];
  const INPUT: PictureInput = {
    input: 'x',
    type: 'float32',
    layout: 'NCHW',
    channels: 'RGB',
    scale: 1 / 255,
    mean: [],
    deviation: [],
  };
  const TARGET = { input: { name: 'y', type: 'int32' }, places: [0, 1, 2], ignored: [255] } as const;

  async function load(
    input: Partial<PictureInput>,
    augmentation: object,
    draws?: number[],
    target: object = {},
  ) {
    const loader = maskLoader(
      masksOf([[ROWS, ROWS]]),
      { ...INPUT, ...input },
      { width: 4, height: 2 },
      { ...TARGET, ...target },
      augmentation,
    );
    const { x, y } = await loader.load({
      indices: [0],
      whole: [0],
      randomFor: draws && (() => () => draws.shift()!),
    });
    const text = toNumbers(y)
      .map((label) => (label === 255 ? '.' : label))
      .join('');
    return {
      x: toNumbers(x),
      labels: toNumbers(y),
      dims: y.dims,
      rows: text.match(new RegExp(`.{${y.dims.at(-1)}}`, 'g')),
    };
  }

  it('is cut and flipped with its picture', async () => {
    const { x, labels, rows } = await load(
      { size: [2, 3], resize: 8 },
      { crop: true, flip: true },
      [0.2, 0.5, 0],
    );
    expect(rows).toEqual(['110', '221']);
    expect(labels.map((label, place) => x[6 * label + place])).toEqual(Array(6).fill(1));
  });

  it('is ignored where a shift leaves the picture', async () => {
    const { rows } = await load({ size: [8, 8] }, { crop: true }, [0, 0.99]);
    expect(rows).toEqual([...ROWS.slice(1).map((row) => `.${row.slice(0, 7)}`), '........']);
  });

  it('is scaled by the nearest pixel, and has the rank of its input', async () => {
    const input = { name: 'y', type: 'float32', dims: ['N', 1, 'H', 'W'] };
    expect(await load({}, {}, undefined, { input })).toMatchObject({
      dims: [1, 1, 2, 4],
      rows: ['0210', '1111'],
    });
  });

  it('cannot have pixels to ignore for a loss that ignores none', () => {
    const loader = maskLoader(masksOf([[['00'], ['0.']]]), INPUT, (size) => size, { ...TARGET, ignored: [] });
    return expect(loader.load({ indices: [0], whole: [0] })).rejects.toThrow(/ignores none.*--loss/);
  });
});
