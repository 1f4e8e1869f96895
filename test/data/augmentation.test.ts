import { describe, expect, it } from 'vitest';
import type { Annotation } from '../../data/dataset.js';
import { boundsOf } from '../../data/detection/boxes.js';
import { batchShape, readScene, withOwnZoom } from '../../data/detection/scenes.js';
import { maskLoader } from '../../data/masks/loader.js';
import { rasterize } from '../../data/masks/polygons.js';
import { forEachPixel } from '../../data/masks/run-lengths.js';
import { recoloured } from '../../data/pictures/augmentation.js';
import type { PictureInput } from '../../data/pictures/preprocessing.js';
import { randomStream } from '../../data/random.js';
import { range } from '../../graph/shapes/dims.js';
import { toNumbers } from '../../graph/tensor/tensor.js';
import { TASKS } from '../../training/tasks/table.js';
import { painted } from '../support/pictures.js';
import { Random } from '../support/random.js';
import { blockMasks } from '../training/tasks/support.js';

const pictures: PictureInput = {
  input: 'x',
  type: 'uint8',
  layout: 'NHWC',
  channels: 'RGB',
  scale: 1,
  mean: [],
  deviation: [],
};

it.each([
  [
    [1, 0.5, 0.5],
    [150, 75, 0, 0, 75, 255],
  ],
  // The mean grey is 58.2.
  [
    [0.5, 0, 0.5],
    [79, 54, 29, 29, 54, 129],
  ],
  // The greys are 59.25 and 52.15.
  [
    [0.5, 0.5, 0],
    [80, 55, 30, 26, 51, 126],
  ],
])('brightness, contrast and saturation follow the draws %j', (draws, expected) => {
  const pixels = { width: 2, height: 1, data: Uint8Array.of(100, 50, 0, 0, 50, 200) };
  const next = [...draws];
  expect([...recoloured(pixels, { colour: 0.5 }, () => next.shift()!).data]).toEqual(
    expected.map((value) => expect.closeTo(value, -0.7)),
  );
  expect([...pixels.data]).toEqual([100, 50, 0, 0, 50, 200]);
});

describe("a detector's scene", () => {
  const framing = { pictures: { ...pictures, resize: 48, multiple: 16 } };
  const [original, shape] = [
    { width: 120, height: 80 },
    { width: 80, height: 48 },
  ];
  const polygon = [10, 20, 60, 20, 60, 70, 10, 70];
  const block: Annotation = { label: 0, box: [10, 20, 60, 70] };
  const picture = painted(120, 80, [block], new Random(1));
  const objects = [[polygon], rasterize([polygon], original)].map((segmentation) => ({
    ...block,
    segmentation,
  }));
  const sceneOf = (
    seed: number,
    augmentation = TASKS.detection.augmentation!,
    given: Annotation[] = objects,
  ) => readScene(framing, { picture, original, objects: given }, shape, augmentation, randomStream(seed));

  it.each(range(0, 12))('keeps boxes, polygons and run lengths on their pixels (seed %i)', async (seed) => {
    const { pixels, flipped, objects: moved } = await sceneOf(seed);
    const boundsAt = (places: number[]) =>
      boundsOf(
        places.flatMap((at) => {
          const [x, y] = [at % pixels.width, Math.floor(at / pixels.width)];
          return [flipped ? pixels.width - 1 - x : x, y].flatMap((_, i, point) =>
            point.map((value) => value + i),
          );
        }),
      );
    const isRed = (at: number) => pixels.data[3 * at] - pixels.data[3 * at + 2] > 80;
    const shown = boundsAt(range(0, pixels.width * pixels.height).filter(isRed)).map((value) =>
      expect.closeTo(value, -0.35),
    );
    expect(moved).toHaveLength(2);
    for (const { box, segmentation } of moved) {
      const points: number[] = [];
      forEachPixel(rasterize(segmentation!, pixels), (at) => {
        const [x, y] = [at % pixels.width, Math.floor(at / pixels.width)];
        points.push(x, y, x + 1, y + 1);
      });
      expect([box, boundsOf(points)]).toEqual([shown, shown]);
    }
  });

  it('follows its seed, and varies in size within its batch', async () => {
    const [first, again] = [await sceneOf(3), await sceneOf(3)];
    expect([again.pixels, again.objects]).toEqual([first.pixels, first.objects]);
    const widths = await Promise.all(range(0, 30).map(async (seed) => (await sceneOf(seed)).pixels.width));
    expect([Math.min(...widths) < 62, Math.max(...widths)]).toEqual([true, 80]);
  });

  it('without augmentation is the picture as prediction scales it', async () => {
    const { pixels, objects } = await sceneOf(1, {});
    expect([pixels, objects[0].box]).toEqual([
      await picture.read({ width: 72, height: 48 }),
      [6, 12, 36, 42],
    ]);
  });

  it('drops an object of which the crop leaves a sliver, but no crowd', async () => {
    const wide: Annotation = { label: 0, box: [0, 0, 120, 80] };
    const { objects } = await sceneOf(1, { zoom: [3, 3], crop: true }, [wide, { ...wide, crowd: true }]);
    expect(objects).toEqual([{ label: 0, crowd: true, box: [0, 0, 80, 48] }]);
  });

  it('comes in few shapes of batch', () => {
    const sized = { pictures: { ...pictures, resize: 600, longestSide: 1000, multiple: 1 } };
    const shapes = (augmentation: object) =>
      new Set(
        range(400, 800).map((width) =>
          JSON.stringify(batchShape(sized, [{ width, height: 480 }], augmentation)),
        ),
      ).size;
    expect([shapes({}), shapes({ crop: true })]).toEqual([400, 5]);
  });

  it.each([
    [
      [400, 800],
      [1, 1],
      [0.5, 1],
    ],
    [[800], [0.1, 2], [0.1, 2]],
    [[800], [1, 1], [0.9, 1.1]],
  ] as const)("zooms by a config's scales %j and range %j", (scales, factors, zoom) => {
    const own = { ...framing, sizes: { scales, range: factors } };
    expect([withOwnZoom(own, { zoom: [0.9, 1.1] }), withOwnZoom(own, {})]).toEqual([{ zoom }, {}]);
  });
});

it('masks are zoomed and cut with their pictures', async () => {
  const target = { input: { name: 'y', type: 'int32' }, places: [0, 1, 2], ignored: [255] } as const;
  const size = { width: 48, height: 48 };
  const loader = maskLoader(
    blockMasks(8, 1),
    { ...pictures, size: [48, 48] },
    size,
    target,
    TASKS.segmentation.augmentation,
  );
  const indices = range(0, 8);
  const feeds = await loader.load({ indices, whole: indices, randomFor: (index) => randomStream(index) });
  const [pixels, labels] = [feeds.x, feeds.y].map(toNumbers);
  const shown = (at: number) => [1, 2].find((c) => pixels[3 * at + c] - pixels[3 * at] > 90) ?? 0;
  const wrong = labels.filter((label, at) => label !== 255 && label !== shown(at));
  expect(wrong.length / labels.length).toBeLessThan(0.01);
  const areas = indices.map(
    (i) => labels.slice(i * 48 * 48, (i + 1) * 48 * 48).filter((label) => label % 255).length,
  );
  expect(new Set(areas).size).toBe(8);
});
