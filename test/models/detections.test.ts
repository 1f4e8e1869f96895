import { expect, test } from 'vitest';
import { decodeDetections, judge, measureAccuracy } from '../../models/digit-detector/detections.js';
import { CLASS_COUNT } from '../../models/digit-detector/digits.js';
import { loadDigits } from '../../models/digit-detector/node-files.js';
import { makeScenes } from '../../models/digit-detector/scenes.js';
import { CELL_COUNT, trainingBatch } from '../../models/digit-detector/targets.js';
import { randomStream } from '../../data/random.js';

const digits = loadDigits();

test('no unseen digit is among the training digits', () => {
  const key = ({ pixels }: { pixels: Float32Array }) => Buffer.from(pixels.slice().buffer).toString('latin1');
  const training = new Set(digits.training.map(key));
  expect(digits.unseen.length).toBeGreaterThan(1900);
  expect(digits.unseen.filter((digit) => training.has(key(digit)))).toHaveLength(0);
});

test('the targets of a scene decode to its digits', () => {
  const scenes = makeScenes(digits.unseen, 50, randomStream(1));
  const { labels, box_targets: boxes } = trainingBatch(scenes);
  const scores = new Float32Array(scenes.length * CLASS_COUNT * CELL_COUNT).fill(-9);
  (labels.data as Float32Array).forEach((label, at) => {
    const [scene, cell] = [Math.floor(at / CELL_COUNT), at % CELL_COUNT];
    if (label > 0) scores[(scene * CLASS_COUNT + label - 1) * CELL_COUNT + cell] = 9;
  });
  const accuracy = measureAccuracy(scenes, decodeDetections(scores, boxes.data as Float32Array));
  expect(accuracy).toMatchObject({ precision: 1, recall: 1 });
  expect(accuracy.digits).toBeGreaterThan(150);
});

test('a hit needs the right digit, an IoU of 0.5 and a digit not yet claimed', () => {
  const box = (right: number) => ({ left: 0, top: 0, right, bottom: 10 });
  const scene = { pixels: new Float32Array(), objects: [{ label: 3, box: box(10) }] };
  const found = (label: number, right: number) => ({ label, box: box(right), score: 1 });
  const detections = [found(8, 10), found(3, 4.9), found(3, 5), found(3, 10)];
  expect(judge(scene, detections)).toEqual([false, false, true, false]);
  expect(measureAccuracy([scene, scene], [detections, []])).toEqual({
    precision: 0.25,
    recall: 0.5,
    digits: 2,
  });
});
