import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import sharp from 'sharp';
import { beforeAll, describe, expect, it } from 'vitest';
import { readHeader } from '../../data/pictures/codecs/formats.js';
import { decodeClassMap } from '../../data/pictures/codecs/class-map.js';
import { openPicture } from '../../data/pictures/node-picture.js';
import { temporaryFolder } from '../custom-ops/node/helpers.js';
import { painted, pngOf, writeInto } from '../support/pictures.js';
import { judge, requiresPython } from '../support/python.js';
import { Random } from '../support/random.js';
import { useLab } from '../support/web/use-lab.js';

const folder = temporaryFolder();
const noise = await pngOf(painted(40, 24, [{ label: 0, box: [0, 0, 16, 8] }], new Random(1)));
const jpeg = await sharp(noise).jpeg().toBuffer();
const turned = (format: 'jpeg' | 'png', orientation: number) =>
  sharp(noise).withMetadata({ orientation }).toFormat(format).toBuffer();
const largestGap = (got: ArrayLike<number>, expected: Uint8Array) =>
  got.length === expected.length ? Math.max(...expected.map((value, i) => Math.abs(value - got[i]))) : NaN;

describe("Pillow's pixels", () => {
  const filesIn = (inner: string) =>
    readdirSync(join(folder, inner))
      .filter((name) => !name.endsWith('.raw'))
      .map((name) => {
        const [bytes, expected] = [name, `${name}.raw`].map((file) =>
          readFileSync(join(folder, inner, file)),
        );
        return { name, bytes: new Uint8Array(bytes), expected };
      });
  if (requiresPython('PIL', 'numpy')) beforeAll(() => judge('pillow_pictures.py', folder).then(() => {}));

  it('are those of every kind of picture, with no profile applied', async () => {
    expect(filesIn('pictures')).toHaveLength(24);
    for (const { name, bytes, expected } of filesIn('pictures')) {
      const { data, ...size } = await openPicture(bytes).read();
      expect.soft([largestGap(data, expected), size], name).toEqual([0, await openPicture(bytes).size()]);
    }
  });

  it('are the labels of every kind of mask', () => {
    expect(filesIn('masks')).toHaveLength(8);
    for (const { name, bytes, expected } of filesIn('masks'))
      expect.soft(largestGap(decodeClassMap(bytes).data, expected), name).toBe(0);
  });

  describe('in Chromium', () => {
    const { inPage } = useLab();
    const read = (bytes: Uint8Array, upright = true) =>
      inPage(
        ({ openPicture }, { bytes, upright }) =>
          openPicture(new Blob([bytes]), { upright })
            .read()
            .then(({ data }) => [...data], String),
        { bytes: new Uint8Array(bytes), upright },
      );

    it('are the same but for rounding, and TIFF is refused by name', async () => {
      for (const { name, bytes, expected } of filesIn('pictures')) {
        const got = await read(bytes);
        if (name.endsWith('.tif')) expect(got).toMatch(/this browser does not decode TIFF/);
        else expect.soft(largestGap(got as number[], expected), name).toBeLessThanOrEqual(1);
      }
    });

    it('need no end marker, but all of their data', async () => {
      expect(await read(jpeg.subarray(0, -2))).toEqual([...(await openPicture(jpeg).read()).data]);
      expect(await read(jpeg.subarray(0, -40))).toMatch(/cut short/);
    });

    it.each(['jpeg', 'png'] as const)('of a turned %s can be had both ways', async (format) => {
      const bytes = await turned(format, 6);
      for (const upright of [true, false])
        expect(await read(bytes, upright)).toEqual([...(await openPicture(bytes, { upright }).read()).data]);
    });
  });
});

it.each([2, 16, 256])('an interlaced mask of %i colours has the labels of a plain one', async (colours) => {
  const [plain, interlaced] = await Promise.all(
    [false, true].map((progressive) =>
      sharp(noise)
        .resize(21, 13)
        .png({ palette: true, colours, progressive, adaptiveFiltering: true })
        .toBuffer(),
    ),
  );
  expect([interlaced[28], decodeClassMap(interlaced)]).toEqual([1, decodeClassMap(plain)]);
});

it('a grey mask has the levels that sharp reads, whatever its filters', async () => {
  const smooth = await sharp(noise)
    .resize(160, 96)
    .toColourspace('b-w')
    .png({ adaptiveFiltering: true })
    .toBuffer();
  expect([...decodeClassMap(smooth).data]).toEqual([
    ...(await sharp(smooth).extractChannel(0).raw().toBuffer()),
  ]);
});

it('a JPEG needs no end marker, but all of its data', async () => {
  const whole = await openPicture(jpeg).read();
  for (const bytes of [jpeg.subarray(0, -2), jpeg.subarray(0, -1), Buffer.concat([jpeg, noise])])
    expect(await openPicture(bytes).read()).toEqual(whole);
  await expect(openPicture(jpeg.subarray(0, -40)).read()).rejects.toThrow(/Cannot read the picture/);
});

it.each(['jpeg', 'png'] as const)('the header of a %s gives its stored size and its turn', async (format) => {
  expect(readHeader(await turned(format, 8))).toMatchObject({
    width: 40,
    height: 24,
    orientation: 8,
    bits: 8,
  });
});

it('a file that was overwritten gives its new pixels', async () => {
  for (const background of ['red', 'blue']) {
    const bytes = sharp({ create: { width: 1, height: 1, channels: 3, background } }).webp({
      lossless: true,
    });
    const { data } = await openPicture(writeInto(join(folder, 'a.webp'), await bytes.toBuffer())).read();
    expect([...data]).toEqual(background === 'red' ? [255, 0, 0] : [0, 0, 255]);
  }
});

it.each([
  ['\0\0\0\x18ftypheic\0\0\0\0mif1heic', /its format is HEIC. Save it as JPEG, PNG, WebP, BMP, TIFF or GIF/],
  ['', /the file is empty/],
  ['BM\0\0', /truncated/],
])('what is no picture is named for what it is (%#)', (text, message) =>
  expect(openPicture(Buffer.from(text, 'latin1')).read()).rejects.toThrow(message),
);
