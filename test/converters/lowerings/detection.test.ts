// What the recorded cases leave out: batches, small levels, ties at the threshold, and 2019's Proposal.
import { describe, expect, it } from 'vitest';
import { tensorOf, toNumbers, type TensorData } from '../../../graph/tensor/tensor.js';
import { convertCase, loadCase } from '../../support/cases.js';
import { expectClose, expectSameRows } from '../../support/compare.js';
import { Random } from '../../support/random.js';
import { runOnStock } from '../../support/run.js';
import { at, runOne, t } from './support.js';

const rowsOf = (tensor: TensorData) =>
  Array.from({ length: tensor.dims[0] }, (_, i) =>
    toNumbers(tensor).slice(i * tensor.dims[1], (i + 1) * tensor.dims[1]),
  );

describe('RPNDecoder', () => {
  const recorded = loadCase('dragon-models/op-rpn-decoder-one-level');
  const { model } = convertCase(recorded);

  it('gives each image of a batch its own boxes', async () => {
    const { scores, deltas, im_info, grid_info } = recorded.inputs;
    const other = {
      scores: tensorOf('float32', scores.dims, scores.data.toReversed()),
      deltas,
      im_info,
      grid_info,
    };
    const stacked = (name: 'scores' | 'deltas' | 'im_info') =>
      tensorOf('float32', other[name].dims.with(0, 2), [...recorded.inputs[name].data, ...other[name].data]);
    const { rois4 } = await runOnStock(model, {
      scores: stacked('scores'),
      deltas: stacked('deltas'),
      im_info: stacked('im_info'),
      grid_info,
    });
    const second = rowsOf((await runOnStock(model, other)).rois4).map((row) => row.with(0, 1));
    expectClose(rois4, t([...rowsOf(recorded.outputs.rois4), ...second]));
  });

  it('takes a level with fewer anchors than it may keep', async () => {
    const { y } = await runOne({
      type: 'RPNDecoder',
      args: { strides: [8], ratios: [1], scales: [1], min_level: 4, max_level: 4 },
      inputs: {
        scores: t([[2, 1]]),
        deltas: t([
          [
            [0, 0],
            [0, 0],
            [0, 0],
            [0, 0],
          ],
        ]),
        info: t([[8, 16, 1, 1]]),
        grid: t([[1, 2]], 'int64'),
      },
    });
    expectClose(
      y,
      t([
        [0, 4, 0, 12, 4],
        [0, 0, 0, 4, 4],
      ]),
    );
  });

  it('names grid_info where it does not count the anchors', async () => {
    const grid_info = t(
      [
        [1, 1],
        [1, 1],
        [1, 1],
      ],
      'int64',
    );
    await expect(runOnStock(model, { ...recorded.inputs, grid_info })).rejects.toThrow(
      'grid_info_must_count',
    );
  });
});

it.each([
  [
    'an overlap of just the threshold',
    0.5,
    [
      [0, 0, 2, 2, 0],
      [0, 0, 2, 1, 9],
      [0, 0, 2, 0.9, 9],
    ],
    [0, 2],
  ],
  [
    'a second empty box',
    0.5,
    [
      [1, 1, 1, 1, 0],
      [0, 0, 2, 2, 0],
      [5, 5, 5, 9, 0],
    ],
    [0, 1],
  ],
  [
    'all but the first at a threshold of 0',
    0,
    [
      [0, 0, 1, 1, 0],
      [5, 5, 6, 6, 0],
    ],
    [0],
  ],
])('NonMaxSuppression drops %s', async (_, iou_threshold, boxes, kept) => {
  const { y } = await runOne({
    type: 'NonMaxSuppression',
    args: { iou_threshold },
    inputs: { boxes: t(boxes) },
  });
  expectClose(y, t(kept, 'int64'));
});

describe('Proposal', () => {
  const random = new Random(3);
  const info = t([
    [40, 60, 1],
    [33, 47, 1.5],
  ]);
  const [ratios, scales] = [
    [0.5, 1, 2],
    [1, 3],
  ];

  /** Every anchor's box in one image, level by level, as the operator's definition reads. */
  function decode(
    image: number,
    maps: [stride: number, rows: number, columns: number][],
    sizes: number[],
    delta: (anchor: number, k: number) => number,
  ) {
    const anchors = maps.flatMap(([stride, rows, columns]) =>
      ratios.flatMap((ratio) =>
        sizes.flatMap((scale) => {
          const width = Math.round(Math.sqrt((stride * stride) / ratio));
          const size = [width * scale, Math.round(width * ratio) * scale];
          return Array.from({ length: rows * columns }, (_, cell) => ({
            size,
            centre: [cell % columns, Math.floor(cell / columns)].map((place) => (place + 0.5) * stride),
          }));
        }),
      ),
    );
    return anchors.map(({ size, centre }, a) =>
      [0, 1, 2, 3].map((corner) => {
        const axis = corner % 2;
        const reach = (corner < 2 ? -0.5 : 0.5) * Math.exp(delta(a, axis + 2)) * size[axis];
        return Math.max(
          0,
          Math.min(centre[axis] + delta(a, axis) * size[axis] + reach, at(info, image, 1 - axis)! - 1),
        );
      }),
    );
  }

  const area = ([x1, y1, x2, y2]: number[]) => Math.max(x2 - x1 + 1, 0) * Math.max(y2 - y1 + 1, 0);
  function overlap(a: number[], b: number[]) {
    const shared = area(a.map((value, i) => (i < 2 ? Math.max : Math.min)(value, b[i])));
    return shared / (area(a) + area(b) - shared);
  }

  function propose(image: number, boxes: number[][], score: (anchor: number) => number, dropsSmall: boolean) {
    const isLarge = ([x1, y1, x2, y2]: number[]) => Math.min(x2 - x1, y2 - y1) + 1 >= 8 * at(info, image, 2)!;
    const ranked = boxes
      .map((box, a) => ({ box, score: score(a) }))
      .sort((a, b) => b.score - a.score)
      .map(({ box }) => box);
    const top = (dropsSmall ? ranked.filter(isLarge) : ranked).slice(0, 50);
    const kept: number[][] = [];
    for (const box of [...top.filter(isLarge), ...top.filter((box) => !isLarge(box))])
      if (kept.every((other) => overlap(box, other) <= 0.5)) kept.push(box);
    return kept.slice(0, 22).map((box) => [image, ...box]);
  }

  const args = { ratios, pre_nms_top_n: 50, post_nms_top_n: 22, nms_thresh: 0.5, min_size: 8 };
  const uniform = (dims: number[], low = 0) =>
    random.tensor(dims, 'float32', () => random.uniform(low, low + 1));

  it.each([0, 1])('on one map, with drop_small %d', async (drop_small) => {
    const [scores, deltas] = [uniform([2, 12, 5, 7]), uniform([2, 24, 5, 7], -0.5)];
    const { y } = await runOne({
      type: 'Proposal',
      args: { ...args, strides: [8], scales, drop_small },
      inputs: { scores, deltas, info },
      open: (axis) => axis !== 1,
    });
    const expected = [0, 1].flatMap((n) => {
      const boxes = decode(n, [[8, 5, 7]], scales, (a, k) =>
        Number(deltas.data[(n * 24 + Math.floor(a / 35) * 4 + k) * 35 + (a % 35)]),
      );
      return propose(n, boxes, (a) => Number(scores.data[(n * 12 + 6) * 35 + a]), !!drop_small);
    });
    expectClose(y, t(expected));
  });

  const maps = { fine: uniform([2, 1, 5, 7]), coarse: uniform([2, 1, 3, 4]) };
  const pyramid: [number, number, number][] = [
    [8, 5, 7],
    [16, 3, 4],
  ];

  it('on a pyramid, with an output for each level', async () => {
    const [scores, deltas] = [uniform([2, 141]), uniform([2, 4, 141], -0.5)];
    const levels = await runOne({
      type: 'Proposal',
      args: { ...args, strides: [8, 16], scales: [2, 2], min_level: 3, max_level: 6, canonical_scale: 16 },
      inputs: { ...maps, scores, deltas, info },
      outputs: ['3', '4', '5', '6'],
    });
    const rois = [0, 1].flatMap((n) =>
      propose(
        n,
        decode(n, pyramid, [2], (a, k) => at(deltas, n, k, a)!),
        (a) => at(scores, n, a)!,
        false,
      ),
    );
    const levelOf = (roi: number[]) =>
      Math.max(Math.floor(4 + Math.log2(Math.sqrt(area(roi.slice(1))) / 16)), 3);
    for (const level of [3, 4]) expectClose(levels[level], t(rois.filter((roi) => levelOf(roi) === level)));
    for (const level of [5, 6]) expectClose(levels[level], t([[0, 0, 0, 1, 1]]));
  });

  it('as a RetinaNet decoder', async () => {
    const [scores, deltas] = [uniform([2, 282, 2]), uniform([2, 4, 282], -0.5)];
    const { y } = await runOne({
      type: 'Proposal',
      args: { ...args, det_type: 'RETINANET', strides: [8, 16], scales, score_thresh: 0.91 },
      inputs: { ...maps, scores, deltas, info },
    });
    const expected = [0, 1].flatMap((n) =>
      decode(n, pyramid, scales, (a, k) => at(deltas, n, k, a)!)
        .flatMap((box, a) =>
          [0, 1].map((c) => [n, ...box.map((value) => value / at(info, n, 2)!), at(scores, n, a, c)!, c + 1]),
        )
        .filter((row) => row[5] > 0.91)
        .sort((a, b) => b[5] - a[5])
        .slice(0, 50),
    );
    expectSameRows(y, t(expected));
  });
});
