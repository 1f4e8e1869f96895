// Which anchors and regions an R-CNN trains on, and what they are to predict.
import { expect, it } from 'vitest';
import { deltaTargets, maskTargets, sampleRegions } from '../../../custom-ops/layers/detection/sampling.js';
import type { Annotation, Box } from '../../../data/dataset.js';
import type { Scene } from '../../../data/detection/scenes.js';
import { anchorFeeds, objectFeeds } from '../../../data/detection/target-feeds.js';
import { rasterize } from '../../../data/masks/polygons.js';
import { withinBox } from '../../../data/masks/within-box.js';
import { randomStream } from '../../../data/random.js';
import { range } from '../../../graph/shapes/dims.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { objectInputs } from '../../../training/tasks/detection/objectives/regions.js';
import { runOnStock } from '../../support/run.js';
import { buildModel, numbers } from '../models.js';
import { floats, near } from './support.js';

const SIZE = { width: 64, height: 64 };
const sceneOf = (objects: Annotation[], seed = 0) =>
  ({ objects, pixels: SIZE, random: randomStream(seed) }) as unknown as Scene;

const objects: Annotation[] = [
  { label: 2, box: [0, 0, 10, 10] },
  { label: 0, box: [40, 40, 60, 60], crowd: true },
];
const proposals: Box[] = [
  [0, 0, 10, 5], // An IoU of just 0.5.
  [0, 0, 10, 4], // Neither positive nor negative.
  [0, 0, 10, 2],
  [20, 20, 30, 30],
  [40, 40, 60, 58], // The crowd.
  [0, 0, 10, 9], // Not kept.
];

async function sampled(sampling: { count: number; positives: number }, keys: number[], own = objects) {
  const model = buildModel((g) => {
    const given = objectInputs(g);
    const boxes = g.constant(floats([1, 6, 4], ...proposals.flat()));
    const kept = g.constant(tensorOf('bool', [1, 6], [1, 1, 1, 1, 1, 0]));
    const regions = sampleRegions(g, { boxes, kept }, given, { positive: 0.5, negative: 0.3, ...sampling });
    // The object fills the left half of its box, but for the last row.
    const left = range(0, 8 * 16).map((at) => Number(at < 12 && at % 4 < 2));
    const masks = g.constant(tensorOf('uint8', [1, 8, 4, 4], left));
    g.output(regions.boxes, 'boxes');
    g.output(regions.labels, 'labels');
    g.output(deltaTargets(g, regions, given), 'deltas');
    g.output(maskTargets(g, regions, given, masks, 4), 'masks');
  });
  const feeds = {
    ...objectFeeds([sceneOf(own)], 6),
    sampling_keys: floats([1, 14], ...keys, ...Array(7).fill(0.99)),
  };
  const found = await runOnStock(model, feeds);
  return Object.fromEntries(Object.entries(found).map(([name, tensor]) => [name, numbers(tensor)]));
}

it('takes positives and true boxes, then negatives, and marks the rows that are left', async () => {
  const { boxes, labels, deltas, masks } = await sampled(
    { count: 6, positives: 3 },
    [0.2, 0.9, 0.3, 0.4, 0.9, 0.9, 0.1],
  );
  expect(labels).toEqual([3, 3, 0, 0, -1, -1]);
  expect(boxes.slice(0, 16)).toEqual([proposals[0], objects[0].box, proposals[3], proposals[2]].flat());
  expect(deltas).toEqual(near([0, 0.5, 0, Math.LN2, ...Array(20).fill(0)]));
  const rows = (count: number) => range(0, 4).flatMap((row) => (row < count ? [1, 1, 0, 0] : [0, 0, 0, 0]));
  expect(masks).toEqual([...rows(4), ...rows(3), ...Array(64).fill(-1)]);
});

it('keeps to its counts by the highest keys', async () => {
  const { boxes, labels } = await sampled({ count: 2, positives: 1 }, [0.1, 0, 0.8, 0.4, 0, 0, 0.2]);
  expect([labels, boxes]).toEqual([[3, 0], [objects[0].box, proposals[2]].flat()]);
});

it('has only negatives where there is no object', async () => {
  const { labels, deltas } = await sampled({ count: 6, positives: 3 }, Array(7).fill(0.5), []);
  expect([labels, deltas]).toEqual([[0, 0, 0, 0, 0, -1], Array(24).fill(0)]);
});

it("an RPN's sample has its counts, follows the seed, and favours no anchor", () => {
  const assignment = {
    levels: [{ stride: 8, origin: 0, shapes: [[32, 32] as const] }],
    matching: { positive: 0.5, negative: 0.3 },
  };
  const labelsFor = (seed: number, sampling = { count: 12, positives: 2 }) =>
    numbers(
      anchorFeeds(assignment, [sceneOf([{ label: 4, box: [16, 16, 48, 48] }], seed)], SIZE, sampling)
        .anchor_labels,
    );
  const count = (labels: number[], label: number) => labels.filter((own) => own === label).length;
  const all = labelsFor(0, { count: 99, positives: 99 });
  expect([1, 0].map((label) => count(all, label))).toEqual([5, 51]);
  const draws = range(0, 2000).map((seed) => labelsFor(seed));
  expect(draws.every((labels) => count(labels, 1) === 2 && count(labels, 0) === 10)).toBe(true);
  expect(labelsFor(7)).toEqual(draws[7]);
  const shares = all.map(
    (label, anchor) =>
      count(
        draws.map((labels) => labels[anchor]),
        label,
      ) / 2000,
  );
  expect(shares).toEqual(all.map((label) => expect.closeTo([1, 10 / 51, 2 / 5][label + 1], 1)));
});

it('an outline within its box is the same from polygons and from run lengths', () => {
  const polygons = [[8, 16, 24, 16, 24, 32, 40, 32, 40, 48, 8, 48]];
  for (const outline of [polygons, rasterize(polygons, SIZE)])
    expect([...withinBox(outline, [8, 16, 40, 48], 4)].join('')).toBe('1100110011111111');
});
