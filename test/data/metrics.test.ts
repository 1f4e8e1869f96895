import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import type { Box } from '../../data/dataset.js';
import { suppressOverlaps } from '../../data/detection/boxes.js';
import { classFigures, countScores, emptyCounts } from '../../data/metrics/classes.js';
import { judgeDetections, scoreDetections } from '../../data/metrics/coco.js';
import { range } from '../../graph/shapes/dims.js';
import { tensorOf } from '../../graph/tensor/tensor.js';
import { temporaryFolder } from '../custom-ops/node/helpers.js';
import { cocoOf, writeInto } from '../support/pictures.js';
import { judge, requiresPython } from '../support/python.js';
import { Random } from '../support/random.js';

describe("COCO's figures", () => {
  requiresPython('pycocotools');
  const folder = temporaryFolder();
  const ids = [2, 5, 6, 9];

  /** On a coarse grid, so that scores, overlaps and areas tie. The last class has no object. */
  function randomSet(seed: number) {
    const random = new Random(seed);
    const boxAt = (x: number, y: number, w: number, h: number): Box => [
      x,
      y,
      x + Math.max(w, 0),
      y + Math.max(h, 0),
    ];
    const anyBox = () =>
      boxAt(8 * random.int(0, 12), 8 * random.int(0, 12), 16 * random.int(0, 8), 16 * random.int(1, 8));
    const nudge = () => 4 * random.int(-1, 1);
    return range(0, 30).map((index) => {
      const objects = range(0, random.int(0, 8)).map(() => ({
        label: random.int(0, 2),
        box: anyBox(),
        crowd: random.uniform() < 0.15,
        area: random.uniform() < 0.3 ? random.pick([500, 32 ** 2, 96 ** 2]) : undefined,
      }));
      const detections = range(0, index === 3 ? 400 : random.int(0, 25)).map(() => {
        const near =
          objects.length > 0 && random.uniform() < 0.7
            ? random.pick(objects)
            : { label: random.int(0, 3), box: anyBox() };
        const [x1, y1, x2, y2] = near.box;
        return {
          label: near.label,
          score: random.int(1, 20) / 20,
          box: boxAt(x1 + nudge(), y1 + nudge(), x2 - x1 + nudge(), y2 - y1 + nudge()),
        };
      });
      return {
        id: 2 * index + 1,
        objects,
        detections,
        picture: { size: async () => ({ width: 256, height: 256 }) } as never,
      };
    });
  }

  it("equal pycocotools' on random sets with crowds and ties", async () => {
    const sets = range(1, 7).map(randomSet);
    const files = sets.map(async (samples, i) => {
      const truth = await cocoOf({ kind: 'boxes', name: '', classes: ids.map(String), ids, samples }, '');
      const results = samples.flatMap(({ id, detections }) =>
        detections.map(({ label, score, box: [x1, y1, x2, y2] }) => ({
          image_id: id,
          category_id: ids[label],
          score,
          bbox: [x1, y1, x2 - x1, y2 - y1],
        })),
      );
      return [truth, results].map((contents, k) =>
        writeInto(join(folder, `${i}-${k}.json`), JSON.stringify(contents)),
      );
    });
    const expected: number[][] = JSON.parse(
      await judge('coco_figures.py', ...(await Promise.all(files)).flat()),
    );
    sets.forEach((samples, i) => {
      const { byClass, ...figures } = scoreDetections(samples, ids.length);
      expect(figures.mAP).toBeGreaterThan(0.05);
      expect([...Object.values(figures), ...byClass]).toEqual(
        expected[i].map((value) => expect.closeTo(value, 6)),
      );
    });
  });
});

it('NMS works within each class, and a second hit on one object is wrong', () => {
  const at = (label: number, score: number, x: number) => ({ label, score, box: [x, 0, x + 10, 10] as Box });
  const all = [at(0, 0.5, 1), at(0, 0.9, 0), at(1, 0.8, 0), at(0, 0.7, 30)];
  expect(suppressOverlaps(all, 0.5, 9)).toEqual([all[1], all[2], all[3]]);
  expect(suppressOverlaps(all, 0.5, 9, true)).toEqual([all[1], all[3]]);
  const objects = [at(0, 1, 0), at(1, 1, 50)];
  expect(judgeDetections({ objects, detections: all })).toEqual({
    right: [all[1]],
    wrong: [all[3], all[0], all[2]],
    missed: [objects[1]],
  });
});

it('counts accuracy, top-5, and precision and recall by class', () => {
  const falling = [6, 5, 4, 3, 2, 1];
  const counts = emptyCounts(6);
  countScores(
    counts,
    tensorOf('float32', [5, 6], Array(5).fill(falling).flat()),
    1,
    [0, 0, 4, 5, 255],
    [255],
  );
  const { accuracy, top5, classes } = classFigures(counts, ['a']);
  expect([accuracy, top5]).toEqual([0.5, 0.75]);
  expect([classes[0], classes[4]]).toEqual([
    { name: 'a', samples: 2, precision: 0.5, recall: 1 },
    { name: '4', samples: 1, precision: 0, recall: 0 },
  ]);
});

it('of tied scores the first class wins, and NaN never does', () => {
  const counts = emptyCounts(2);
  countScores(counts, tensorOf('float32', [3, 2], [1, 1, 1, 1, NaN, 0]), 1, [0, 1, 0], []);
  expect(classFigures(counts).classes.map(({ recall }) => recall)).toEqual([0.5, 0]);
});
