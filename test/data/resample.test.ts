import { createHash } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { scaledSize } from '../../data/detection/framing.js';
import { openPicture } from '../../data/pictures/node-picture.js';
import { judge, requiresPython } from '../support/python.js';
import { seetaDetCase, seetaDetCases } from '../support/seetadet.js';

it('gives the very pixels that SeetaDet resized to', async () => {
  const resized = seetaDetCases().flatMap(({ pictures, path }) =>
    pictures.flatMap(({ picture, resized }) => (resized ? [[picture, openPicture(path(resized))]] : [])),
  );
  expect(resized).toHaveLength(5);
  for (const [picture, recorded] of resized) {
    const { data, ...size } = await recorded.read();
    expect(Buffer.compare((await picture.read(size)).data, data)).toBe(0);
  }
});

describe('resizing', () => {
  requiresPython('PIL');

  it("equals Pillow's, whichever way each side goes", async () => {
    const path = seetaDetCase('fcos-resnet18').path('a.png');
    const sizes = ['1x1', '7x500', '640x13', '293x201', '147x100', '800x1333'];
    const hashes = sizes.map(async (size) => {
      const [width, height] = size.split('x').map(Number);
      return createHash('sha256')
        .update((await openPicture(path).read({ width, height })).data)
        .digest('hex');
    });
    expect(await Promise.all(hashes)).toEqual((await judge('resize.py', path, ...sizes)).trim().split('\n'));
  });
});

it.each([
  ['enlarges', {}, [480, 640], [800, 1067]],
  ['holds the longer side', {}, [300, 900], [444, 1333]],
  ['rounds a half to even before it compares', { resize: 101, longestSide: 252 }, [2, 5], [101, 253]],
  ['fits a size that is too small', { size: [512, 512] }, [480, 640], [384, 512]],
  ['stretches', { size: [300, 300], stretch: true }, [480, 640], [300, 300]],
])("a detector's scale %s", (_, more, [height, width], wanted) => {
  const scaled = scaledSize(
    { pictures: { resize: 800, longestSide: 1333, ...more } as never },
    { height, width },
  );
  expect([scaled.height, scaled.width]).toEqual(wanted);
});
