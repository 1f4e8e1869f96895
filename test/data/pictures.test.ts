import { join } from 'node:path';
import sharp from 'sharp';
import { describe, expect, it } from 'vitest';
import { trainingBatches } from '../../data/batches.js';
import { splitDataset, type PictureDataset } from '../../data/dataset.js';
import { openDataset } from '../../data/node-dataset.js';
import { classifierView } from '../../data/pictures/batch.js';
import { pictureLoader } from '../../data/pictures/loader.js';
import { openPicture } from '../../data/pictures/node-picture.js';
import { pictureOf } from '../../data/pictures/picture.js';
import type { PictureInput } from '../../data/pictures/preprocessing.js';
import { randomStream } from '../../data/random.js';
import { range } from '../../graph/shapes/dims.js';
import { toNumbers } from '../../graph/tensor/tensor.js';
import { temporaryFolder } from '../custom-ops/node/helpers.js';
import { colorPictures, writeInto } from '../support/pictures.js';

const folder = temporaryFolder();
const plain = (background: object, channels: 3 | 4 = 3) =>
  sharp({ create: { width: 4, height: 2, channels, background } });
const ORANGE = { r: 200, g: 100, b: 0 };
const INPUT: PictureInput = {
  input: 'x',
  type: 'float32',
  layout: 'NCHW',
  channels: 'RGB',
  scale: 1,
  mean: [],
  deviation: [],
};
const LABELS = { name: 'y', type: 'int64' } as const;

describe('a picture file', () => {
  it.each([
    ['JPEG', plain(ORANGE).jpeg({ quality: 100 }), [200, 100, 0]],
    ['CMYK JPEG', plain({ r: 255, g: 255, b: 255 }).toColourspace('cmyk').jpeg(), [255, 255, 255]],
    ['WebP', plain(ORANGE).webp({ lossless: true }), [200, 100, 0]],
    ['PNG with a palette', plain(ORANGE).png({ palette: true }), [200, 100, 0]],
    ['grey PNG', plain({ r: 90, g: 90, b: 90 }).toColourspace('b-w').png(), [90, 90, 90]],
    ['16-bit PNG', plain(ORANGE).toColourspace('rgb16').png(), [200, 100, 0]],
    ['16-bit grey PNG', plain({ r: 90, g: 90, b: 90 }).toColourspace('grey16').png(), [90, 90, 90]],
    ['half transparent PNG', plain({ ...ORANGE, alpha: 0.5 }, 4).png(), [227, 177, 127]],
    [
      '16-bit transparent PNG',
      plain({ ...ORANGE, alpha: 0 }, 4)
        .toColourspace('rgb16')
        .png(),
      [255, 255, 255],
    ],
  ])('%s becomes RGB bytes', async (_, file, color) => {
    const { data } = await openPicture(await file.toBuffer()).read();
    expect(data).toHaveLength(3 * 4 * 2);
    color.forEach((value, channel) => expect(Math.abs(data[channel] - value)).toBeLessThanOrEqual(2));
  });

  it('is turned as its EXIF orientation says', async () => {
    const whiteAtLeft = sharp(Uint8Array.of(255, 0), { raw: { width: 2, height: 1, channels: 1 } });
    const picture = openPicture(await whiteAtLeft.withMetadata({ orientation: 8 }).png().toBuffer());
    expect(await picture.size()).toEqual({ width: 1, height: 2 });
    expect([...(await picture.read()).data]).toEqual([0, 0, 0, 255, 255, 255]);
  });

  it('is named when it is broken', async () => {
    const path = writeInto(join(folder, 'cut.png'), (await plain(ORANGE).png().toBuffer()).subarray(0, 60));
    await expect(openPicture(path).read()).rejects.toThrow(/Cannot read the picture '.*cut.png'/);
  });
});

it('a folder has a class for each subfolder, whatever else lies in it', async () => {
  const png = await plain(ORANGE).png().toBuffer();
  const pictures = ['10/a.PNG', '2/b.JpEg', '2/deeper/c.webp'];
  for (const path of [...pictures, '2/notes.txt', '2/._b.jpg', '.git/d.png', '__MACOSX/2/b.jpg', 'loose.png'])
    writeInto(join(folder, 'set', path), png);
  const { classes, samples } = (await openDataset(join(folder, 'set'))) as PictureDataset;
  expect(classes).toEqual(['2', '10']);
  expect(range(0, samples.length).map((index) => samples.at(index)!.label)).toEqual([1, 0, 0]);
  await expect(openDataset(join(folder, 'set/10'))).rejects.toThrow(/no subfolder with JPEG/);
});

describe('preprocessing', () => {
  const feedOf = async (data: number[], width: number, input: Partial<PictureInput>) => {
    const picture = pictureOf({ width, height: data.length / 3 / width, data: Uint8Array.from(data) });
    const set: PictureDataset = {
      kind: 'pictures',
      name: '',
      classes: ['a'],
      samples: [{ picture, label: 0 }],
    };
    const { x } = await pictureLoader(set, { ...INPUT, ...input }, LABELS, [0]).load({
      indices: [0],
      whole: [0],
    });
    return [x.dims, toNumbers(x)];
  };
  const two = [10, 20, 30, 40, 50, 60];

  it('orders, scales and normalises the channels', async () => {
    expect(await feedOf(two, 2, { channels: 'BGR', scale: 0.5, mean: [1, 2, 3], deviation: [2] })).toEqual([
      [1, 3, 1, 2],
      [7, 14.5, 4, 11.5, 1, 8.5],
    ]);
    expect(await feedOf(two, 2, { layout: 'NHWC', type: 'uint8' })).toEqual([[1, 1, 2, 3], two]);
  });

  it('makes grey as JPEG does', async () =>
    expect((await feedOf([100, 0, 0, 0, 100, 0, 0, 0, 100], 3, { channels: 'grey' }))[1]).toEqual(
      [29.9, 58.7, 11.4].map((level) => expect.closeTo(level, 4)),
    ));

  it('flips for half of the random numbers', async () => {
    const picture = pictureOf({ width: 1, height: 1, data: Uint8Array.of(0) });
    const views = await Promise.all(
      [0.49, 0.5].map((draw) => classifierView(picture, INPUT, { flip: true }, () => draw)),
    );
    expect(views.map(({ flipped }) => flipped)).toEqual([true, false]);
  });

  it('subtracts a mean picture before it scales', async () => {
    const meanPicture = {
      height: 1,
      width: 2,
      data: Buffer.from(Float32Array.of(1, 2, 3, 4, 5, 6).buffer).toString('base64'),
    };
    expect((await feedOf(two, 2, { meanPicture, scale: 2 }))[1]).toEqual([18, 76, 34, 92, 50, 108]);
  });

  it('cuts from the middle after a resize', async () => {
    expect((await feedOf([...two, 70, 80, 90], 3, { resize: 1, size: [1, 1] }))[1]).toEqual([40, 50, 60]);
  });
});

describe('the batches of a run', () => {
  const data = colorPictures(23, 1);
  const dealt = async (size: number, augmentation = {}, first = 0) => {
    const loader = pictureLoader(data, INPUT, LABELS, [0, 1, 2], augmentation);
    const ranks = range(0, size).map((rank) =>
      trainingBatches(loader, { samples: 23, batchSize: 5, seed: 1 }, { rank, size }, 8),
    );
    const pictures: string[] = [];
    for (const step of range(first, 8)) {
      for (const batchAt of ranks) {
        const values = toNumbers((await batchAt(step)).x);
        while (values.length > 0) pictures.push(values.splice(0, 3 * 64).join());
      }
    }
    return pictures;
  };

  it('deal out distinct samples, in a new order each epoch', async () => {
    const all = await dealt(1);
    expect([new Set(all.slice(0, 20)).size, new Set(all.slice(20)).size]).toEqual([20, 20]);
    expect(all.slice(20)).not.toEqual(all.slice(0, 20));
  });

  it.each([{ flip: true }, { crop: true }])(
    'vary them by %j, alike on any ranks and after a resume',
    async (augmentation) => {
      const [still, varied] = [await dealt(1), await dealt(1, augmentation)];
      const changed = varied.filter((picture, i) => picture !== still[i]).length;
      expect(changed).toBeGreaterThan(10);
      expect(changed).toBeLessThan(40);
      expect(await dealt(3, augmentation)).toEqual(varied);
      expect(await dealt(1, augmentation, 5)).toEqual(varied.slice(25));
    },
  );

  it('give a sample other random numbers in each epoch', async () => {
    const loader = { length: 1, notes: [], load: async ({ randomFor }) => randomFor(0)() };
    const batchAt = trainingBatches(loader, { samples: 1, batchSize: 1, seed: 7 }, { rank: 0, size: 1 }, 2);
    expect([await batchAt(0), await batchAt(1)]).toEqual([0, 1].map((epoch) => randomStream(7, epoch, 0)()));
  });

  it('never hold a sample that was split off', () => {
    const parts = splitDataset(data, 0.2).map(({ samples }) =>
      range(0, samples.length).map((index) => samples.at(index)),
    );
    expect([parts[0].length, parts[1].length, new Set(parts.flat()).size]).toEqual([18, 5, 23]);
  });
});
