// SeetaDet's detectors from their configs, against what SeetaDet's own pipeline found.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { pictureOf } from '../../data/pictures/picture.js';
import { Predictor } from '../../node.js';
import { temporaryFolder } from '../custom-ops/node/helpers.js';
import { writeInto } from '../support/pictures.js';
import { judge, PYTHON, requiresPython } from '../support/python.js';
import {
  expectRecorded,
  predictInPage,
  predictOnce,
  seetaDetCase,
  seetaDetCases,
} from '../support/seetadet.js';
import { useLab } from '../support/web/use-lab.js';

it.each(seetaDetCases())('$name', async (recorded) => {
  const pictures = recorded.pictures.map(({ picture }) => picture);
  for (const [index, found] of (await predictOnce(recorded.convert().model, pictures)).entries())
    await expectRecorded(recorded, index, found);
});

const [dense, masked, ssd] = [
  'retinanet-bifpn-mobilenet-v3-small-half',
  'cascade-rcnn-masks-resnet18',
  'ssdlite-mobilenet-v2',
].map(seetaDetCase);

/** No score is above 1. */
const findingNothing = ({ convert, configWith }: typeof dense) =>
  convert({}, configWith({ 'TEST.SCORE_THRESH': 1 })).model;

it.each([dense, masked, ssd])(
  '$name keeps the pictures of a batch apart, and may find nothing',
  async (recorded) => {
    const { picture } = recorded.pictures[0];
    const pixels = await picture.read();
    const other = pictureOf({ ...pixels, data: pixels.data.toReversed() });
    const found = await predictOnce(recorded.convert().model, [other, picture, other], { batchSize: 3 });
    await expectRecorded(recorded, 0, found[1]);
    expect(found[2].map(({ label }) => label)).toEqual(found[0].map(({ label }) => label));
    expect(found[0]).not.toEqual(found[1]);
    expect(await predictOnce(findingNothing(recorded), [picture, other])).toEqual([[], []]);
  },
);

it('keeps all that tie for the last place, and all when there is no limit', async () => {
  const recorded = seetaDetCase('ssdlite-mobilenet-v3-large');
  const weights = recorded.weights();
  for (const [name, { data }] of Object.entries(weights))
    if (name.includes('cls_score')) (data as Float32Array).fill(0);
  const counts = [];
  for (const limit of [3, 0]) {
    const { model } = recorded.convert({ weights }, recorded.configWith({ 'TEST.DETECTIONS_PER_IM': limit }));
    counts.push((await predictOnce(model, [recorded.pictures[0].picture]))[0].length);
  }
  expect(counts[0]).toBeGreaterThan(3);
  expect(counts[0]).toBe(counts[1]);
});

it('shows from a score of 0.3, and leaves out the masks for plain detection', async () => {
  const predictor = await Predictor.create(masked.convert().model, { task: 'detection' });
  const [found] = await predictor.predict([masked.pictures[1].picture]).finally(() => predictor.release());
  const wanted = masked.pictures[1].detections.filter(({ score }) => score >= 0.3);
  expect(wanted.length).toBeLessThan(masked.pictures[1].detections.length);
  expect(found).toEqual(
    wanted.map(({ label, name, score }) => ({
      label,
      name,
      score: expect.closeTo(score, 3),
      box: expect.anything(),
    })),
  );
});

describe("the manual's Python program, on stock onnxruntime", () => {
  requiresPython('onnx', 'onnxruntime', 'PIL');
  const folder = temporaryFolder();
  const [, program] = /```python\n(import json.*?)```/s.exec(
    readFileSync(new URL('../../docs/detectors.md', import.meta.url), 'utf8'),
  )!;

  it.each([dense, ssd, seetaDetCase('mask-rcnn-syncbn-resnet50-v1a-resized')])('$name', async (recorded) => {
    const model = writeInto(join(folder, 'model.onnx'), recorded.convert().model);
    expect(JSON.parse(await judge('check_models.py', folder))).toEqual({ 'model.onnx': '' });
    const printed = execFileSync(PYTHON, ['-c', program, model, recorded.path('b.png')], {
      encoding: 'utf8',
    });
    const found = printed
      .trim()
      .split('\n')
      .map((line) => {
        const [name, ...numbers] = line.split(' ');
        const [score, ...box] = numbers.map(Number);
        return { name, label: ['kite', 'boat', 'lamp', 'drum'].indexOf(name), score, box: box as never };
      });
    await expectRecorded(recorded, 1, found, { masks: false });
  });
});

describe('in Chromium', () => {
  const { inPage } = useLab();

  it('an SSD resizes and detects as in Node, on WebAssembly', async () => {
    await expectRecorded(ssd, 1, await predictInPage(inPage, ssd.convert().model, ssd.read('b.png'), 'wasm'));
  });
});
