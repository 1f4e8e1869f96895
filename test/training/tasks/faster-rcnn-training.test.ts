// py-faster-rcnn's nets trained on boxes. The judge is a train net's own losses, fed as its Python layers feed them.
import { describe, expect, it } from 'vitest';
import { convert } from '../../../converters/convert.js';
import type { Box } from '../../../data/dataset.js';
import { iou } from '../../../data/detection/boxes.js';
import { shapeToFeed } from '../../../graph/metadata/loose-inputs.js';
import { readModel } from '../../../graph/onnx/read.js';
import { range } from '../../../graph/shapes/dims.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { decideTask } from '../../../training/tasks/decide.js';
import { readerOf } from '../../../training/tasks/predict.js';
import { runOnStock } from '../../support/run.js';
import { predictOnce } from '../../support/seetadet.js';
import { numbers, withTrainer } from '../models.js';
import {
  data,
  HEIGHT,
  NETS,
  objects,
  picture,
  pictures,
  testNet,
  trainNet,
  weights,
  WIDTH,
} from './faster-rcnn-nets.js';
import { floats, stepLosses } from './support.js';

const WEIGHTS = [10, 10, 5, 5];
const nearest = (box: Box) => objects.reduce((a, b) => (iou(box, b.box) > iou(box, a.box) ? b : a));
function deltasTo(from: Box) {
  const [a, b] = [from, nearest(from).box].map(([x1, y1, x2, y2]) => [
    (x1 + x2) / 2,
    (y1 + y2) / 2,
    x2 - x1,
    y2 - y1,
  ]);
  return [(b[0] - a[0]) / a[2], (b[1] - a[1]) / a[3], Math.log(b[2] / a[2]), Math.log(b[3] / a[3])];
}

function anchorTargets() {
  const [rows, columns] = [HEIGHT / 16 + 1, WIDTH / 16 + 1];
  const anchors = [
    [46, 24],
    [32, 32],
  ].flatMap(([w, h]) =>
    range(0, rows * columns).map((cell): Box => {
      const [x, y] = [8 + 16 * (cell % columns), 8 + 16 * Math.floor(cell / columns)];
      return [x - w / 2, y - h / 2, x + w / 2, y + h / 2];
    }),
  );
  const inside = anchors.filter(([x1, y1, x2, y2]) => x1 >= 0 && y1 >= 0 && x2 <= WIDTH && y2 <= HEIGHT);
  const isBest = (anchor: Box) =>
    objects.some(({ box }) => inside.every((other) => iou(other, box) <= iou(anchor, box)));
  const labels = anchors.map((anchor) => {
    const overlap = iou(anchor, nearest(anchor).box);
    return !inside.includes(anchor) ? -1 : overlap >= 0.7 || isBest(anchor) ? 1 : overlap < 0.3 ? 0 : -1;
  });
  const maps = (value: (anchor: number, field: number) => number) =>
    floats(
      [1, 8, rows, columns],
      ...range(0, 8).flatMap((channel) =>
        range(0, rows * columns).map((cell) => value((channel >> 2) * rows * columns + cell, channel % 4)),
      ),
    );
  return {
    rpn_labels: floats([1, 1, 2 * rows, columns], ...labels),
    rpn_targets: maps((anchor, field) => deltasTo(anchors[anchor])[field]),
    rpn_inside: maps((anchor) => Number(labels[anchor] === 1)),
    rpn_outside: maps(() => 1 / labels.filter((label) => label >= 0).length),
  };
}

function regionTargets(proposals: number[]) {
  const boxes = range(0, proposals.length / 5)
    .map((row) => proposals.slice(5 * row + 1, 5 * row + 5))
    .map(([x1, y1, x2, y2]): Box => [x1, y1, x2 + 1, y2 + 1])
    .concat(objects.map(({ box }) => box));
  const labels = boxes.map((box) => (iou(box, nearest(box).box) >= 0.5 ? nearest(box).label + 1 : 0));
  expect([boxes.length < 128, labels.filter(Boolean).length > objects.length]).toEqual([true, true]);
  const rows = (value: (row: number, field: number) => number) =>
    floats(
      [boxes.length, 12],
      ...labels.flatMap((label, row) =>
        range(0, 12).map((at) => (label > 0 && at >> 2 === label ? value(row, at % 4) : 0)),
      ),
    );
  return {
    rois: floats([boxes.length, 5], ...boxes.flatMap(([x1, y1, x2, y2]) => [0, x1, y1, x2 - 1, y2 - 1])),
    labels: floats([boxes.length], ...labels),
    targets: rows((row, field) => deltasTo(boxes[row])[field] * WEIGHTS[field]),
    inside: rows(() => 1),
    outside: rows(() => 1),
  };
}

async function judged() {
  const model = readModel(testNet);
  decideTask(model);
  const feeds = await readerOf(model)!.feeds([picture]);
  // In training, that project's last layer gives deltas times their weights.
  const scaled = numbers(weights['bbox_pred/param:0']).map(
    (value, at) => value * WEIGHTS[Math.floor(at / 12) % 4],
  );
  const judge = convert(NETS.train, {
    weights: { ...weights, 'bbox_pred/param:0': tensorOf('float32', [12, 12], scaled) },
  });
  const { rois } = await runOnStock(testNet, feeds);
  const targets = { ...anchorTargets(), ...regionTargets(numbers(rois)), gt_boxes: floats([0, 5]) };
  const ranked = readModel(judge.model).graph.inputs.map(({ name, dims }) => {
    const fed = { ...feeds, ...targets }[name]!;
    return [name, { ...fed, dims: shapeToFeed(dims, fed.dims) }];
  });
  const outputs = Object.entries(await runOnStock(judge.model, Object.fromEntries(ranked)));
  return Object.fromEntries(
    outputs
      .filter(([name]) => name.endsWith('_loss'))
      .map(([name, loss]) => [name, expect.closeTo(numbers(loss)[0], 4)]),
  );
}

describe.each([
  ['train', trainNet],
  ['test', testNet],
])('a %s net', (_, model) => {
  it('has the four losses of py-faster-rcnn', async () => {
    expect(await stepLosses(model, { data }, { steps: 1, augment: false })).toEqual([await judged()]);
  });

  it('is written as a test net, with the classes of the data', async () => {
    const written = (classes: string[]) =>
      withTrainer(model, { data, classes }, (trainer) => trainer.export());
    const named = convert(NETS.test, { weights, pictures, classes: ['a', 'b'] }).model;
    expect(await predictOnce(await written(['a', 'b']), [picture])).toEqual(
      await predictOnce(named, [picture]),
    );
    const { outputs } = readModel(await written(['a', 'b', 'c', 'd'])).graph;
    expect(Object.fromEntries(outputs.map(({ name, dims }) => [name, dims![1]]))).toEqual({
      rois: 5,
      cls_prob: 5,
      bbox_pred: 20,
    });
  });
});
