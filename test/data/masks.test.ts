import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import type { Box } from '../../data/dataset.js';
import { pasteMask } from '../../data/masks/paste.js';
import { rasterize } from '../../data/masks/polygons.js';
import { decodeCounts, encodeCounts, forEachPixel, uncompressed } from '../../data/masks/run-lengths.js';
import { scoreDetections } from '../../data/metrics/coco.js';
import { range } from '../../graph/shapes/dims.js';
import { temporaryFolder } from '../custom-ops/node/helpers.js';
import { writeInto } from '../support/pictures.js';
import { judge, requiresPython } from '../support/python.js';
import { Random } from '../support/random.js';

describe('polygons', () => {
  requiresPython('pycocotools');
  const folder = temporaryFolder();

  it('become the run lengths and the text that pycocotools makes of them', async () => {
    const random = new Random(1);
    const objects = range(0, 300).map((index) => {
      const [height, width] = [random.int(1, 90), random.int(1, 90)];
      // They cross themselves and the edges, and every third lies on whole and half pixels.
      const coordinate = () => (index % 3 ? 120 * random.uniform() - 15 : random.int(-4, 40) / 2);
      const polygons = range(0, random.int(1, 3)).map(() => range(0, 2 * random.int(3, 8)).map(coordinate));
      return { polygons, height, width };
    });
    const wanted: string[] = JSON.parse(
      await judge('masks.py', writeInto(join(folder, 'polygons.json'), JSON.stringify(objects))),
    );
    const counts = objects.map(({ polygons, ...size }) => rasterize(polygons, size).counts);
    expect(counts.map(encodeCounts)).toEqual(wanted);
    expect(wanted.map(decodeCounts)).toEqual(counts);
  });
});

it('refuses run lengths that do not cover their size', () => {
  for (const counts of [[3, 2], [7, -1], '?!'])
    expect(() => uncompressed({ size: [2, 3], counts })).toThrow(/do not add up to its size, 2 x 3/);
});

it('pastes a mask as sampling every pixel does', () => {
  const random = new Random(2);
  for (let round = 0; round < 100; round++) {
    const [side, width, height] = [random.int(1, 9), random.int(1, 40), random.int(1, 40)];
    const square = Float32Array.from({ length: side * side }, () => random.uniform() ** 0.5);
    const [x1, y1, across, down] = range(0, 4).map((i) => 40 * random.uniform() - (i < 2 ? 15 : 0));
    const nearness = (pixel: number, start: number, length: number, cell: number) =>
      Math.max(1 - Math.abs(((pixel + 0.5 - start) / length) * side - 0.5 - cell), 0);
    const wanted = range(0, width * height).filter((at) => {
      const weightOf = (cell: number) =>
        nearness(at % width, x1, across, cell % side) *
        nearness(Math.floor(at / width), y1, down, Math.floor(cell / side));
      return square.reduce((sum, value, cell) => sum + value * weightOf(cell), 0) >= 0.5;
    });
    const got: number[] = [];
    const mask = pasteMask(square, [x1, y1, x1 + across, y1 + down], { width, height });
    forEachPixel(uncompressed(mask), (at) => got.push(at));
    expect(got.sort((a, b) => a - b)).toEqual(wanted);
  }
});

it('counts neither the finding nor the missing of a difficult object', () => {
  const at = (x: number) => ({ label: 0, box: [x, 0, x + 10, 10] as Box });
  const objects = [at(0), { ...at(20), difficult: true }, { ...at(40), difficult: true }];
  const detections = [
    { ...at(20), score: 0.9 },
    { ...at(0), score: 0.8 },
  ];
  expect(scoreDetections([{ objects, detections }], 1)).toMatchObject({ mAP: 1, AR100: 1 });
});
