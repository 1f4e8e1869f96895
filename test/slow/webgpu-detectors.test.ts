// Detectors trained on boxes in Chromium, against the CPU. DRAGON_ONNX_FULL_ZOO=1 adds SeetaDet's recorded losses.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, it } from 'vitest';
import type { DetectionDataset } from '../../data/dataset.js';
import { pictureOf } from '../../data/pictures/picture.js';
import { Trainer } from '../../node.js';
import { expectRecordedLosses, seetaDetCase, seetaDetCases } from '../support/seetadet.js';
import { useLab } from '../support/web/use-lab.js';
import * as caffe from '../training/tasks/faster-rcnn-nets.js';

/** One step of plain SGD: its losses, and the length of each weight's change. It runs in a page too. */
async function firstStep({ Trainer }, { model, classes, pixels, objects, device }) {
  const { width, height } = pixels;
  const picture = { name: '', size: async () => ({ width, height }), read: async () => pixels };
  const data = { kind: 'boxes', name: '', classes, samples: [{ picture, objects }] };
  const optimizer = { type: 'sgd', learningRate: 1, momentum: 0, schedule: { type: 'constant' } };
  const trainer = await Trainer.create(model, { data, optimizer, device });
  const before = await trainer.parameters();
  let losses: Record<string, number> = {};
  await trainer.fit(data, { steps: 1, augment: false, onStep: (step) => void (losses = step.losses) });
  const after = await trainer.parameters();
  await trainer.release();
  const changes = Object.keys(before).map((name) =>
    Math.sqrt(before[name].data.reduce((sum, old, i) => sum + (after[name].data[i] - old) ** 2, 0)),
  );
  return { losses, changes };
}

async function given({ classes, samples }: DetectionDataset) {
  const { picture, objects } = samples.at(0)!;
  const { width, height, data } = await picture.read();
  return { classes, objects, pixels: { width, height, data: new Uint8Array(data) } };
}

/** Its first picture, stretched to a square. */
async function shrunk(data: DetectionDataset, side: number): Promise<DetectionDataset> {
  const { picture, objects } = data.samples.at(0)!;
  const { width, height } = await picture.size();
  const scaled = (points) => points.map((value, i) => (value * side) / (i % 2 ? height : width));
  const sample = {
    picture: pictureOf(await picture.read({ width: side, height: side })),
    objects: objects.map(({ label, box, segmentation }) => ({
      label,
      box: scaled(box),
      segmentation: (segmentation as number[][]).map(scaled),
    })),
  };
  return { ...data, samples: [sample] };
}

describe('on WebGPU', () => {
  const folder = mkdtempSync(join(tmpdir(), 'dragon-onnx-detectors-'));
  afterAll(() => rmSync(folder, { recursive: true }));
  const { inPage } = useLab({ keepDevice: true, files: folder });
  let count = 0;

  async function stepInPage(model: Uint8Array, data: DetectionDataset) {
    writeFileSync(join(folder, `${++count}.onnx`), model);
    return inPage(firstStep, { ...(await given(data)), model: `/files/${count}.onnx`, device: 'webgpu' });
  }

  async function expectStepOfCpu(model: Uint8Array, data: DetectionDataset) {
    const got = await stepInPage(model, data);
    const { losses, changes } = await firstStep(
      { Trainer },
      { ...(await given(data)), model, device: 'cpu' },
    );
    expect(Object.keys(got.losses)).toEqual(Object.keys(losses));
    for (const [name, loss] of Object.entries(losses))
      expect(got.losses[name] / loss, name).toBeCloseTo(1, 3);
    const floor = 1e-3 * Math.max(...changes);
    const errors = changes.map((own, i) => Math.abs(own - got.changes[i]) / Math.max(own, floor));
    expect(Math.max(...errors)).toBeLessThan(0.03);
  }

  it("a Cascade R-CNN with masks takes the CPU's step", async () => {
    const { convert, configWith, trainingData } = seetaDetCase('cascade-rcnn-masks-resnet18');
    // So few samples that the choice among the candidates must be the same too.
    const few = { 'TRAIN.SCALES': [64], 'RPN.BATCH_SIZE': 32, 'FAST_RCNN.BATCH_SIZE': 16 };
    await expectStepOfCpu(convert({}, configWith(few)).model, await shrunk(await trainingData(), 64));
  });

  it("an SSD takes the CPU's step", async () => {
    const { convert, trainingData } = seetaDetCase('ssdlite-mobilenet-v2');
    await expectStepOfCpu(convert().model, await trainingData());
  });

  it("py-faster-rcnn's train net takes the CPU's step", () => expectStepOfCpu(caffe.trainNet, caffe.data));

  const recorded = process.env.DRAGON_ONNX_FULL_ZOO ? seetaDetCases().filter(({ training }) => training) : [];
  for (const each of recorded)
    it(`${each.name} has SeetaDet's losses`, async () => {
      const data = await each.trainingData();
      await expectRecordedLosses(each, async (model) => (await stepInPage(model, data)).losses);
    });
});
