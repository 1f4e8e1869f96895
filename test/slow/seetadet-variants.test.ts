// Parts that no recorded case has, training, and WebGPU, whose shaders are slow to compile.
import { describe, expect, it } from 'vitest';
import { madeUpCheckpoint } from '../../bench/seetadet/weights.js';
import { convert } from '../../convert.js';
import { range } from '../../graph/shapes/dims.js';
import { bytesOf, tensorOf, toNumbers, zeros } from '../../graph/tensor/tensor.js';
import { Trainer } from '../../node.js';
import { blockScenes } from '../support/pictures.js';
import { runOnStock } from '../support/run.js';
import { clipped, expectRecorded, predictInPage, predictOnce, seetaDetCase } from '../support/seetadet.js';
import { useLab } from '../support/web/use-lab.js';

const [masked, ssd, vit] = ['cascade-rcnn-masks-resnet18', 'ssd300-vgg16', 'vitdet-small'].map(seetaDetCase);
const madeUp = (config: string) => convert(config, { weights: madeUpCheckpoint(config) }).model;

it.each([
  [
    ssd,
    {
      'BACKBONE.TYPE': 'vgg16_fcn.ssd512',
      'TEST.SCALES': [512],
      'ANCHOR_GENERATOR.STRIDES': [8, 16, 32, 64, 128, 256, 512],
      'ANCHOR_GENERATOR.SIZES': [[60, 90]],
      'ANCHOR_GENERATOR.ASPECT_RATIOS': [[1, 2]],
    },
  ],
  [masked, { 'BACKBONE.TYPE': 'vgg16.fpn', 'FAST_RCNN.POOLER_TYPE': 'RoIPool', 'TEST.SCALES': [64] }],
  [
    masked,
    { 'BACKBONE.TYPE': 'mobilenet_v2.bifpn', 'FPN.ACTIVATION': 'LeakyReLU', 'FAST_RCNN.MAX_LEVEL': 2 },
  ],
])('finds objects with %# $name', async ({ configWith, pictures }, settings) => {
  const [found] = await predictOnce(madeUp(configWith(settings)), [pictures[0].picture]);
  expect(found.length).toBeGreaterThan(0);
});

it("resizes a ViT's position table bilinearly", async () => {
  const table = range(0, 4 * 384).map((at) => [0, 1, 10, 11][Math.floor(at / 384)]);
  const weights = { ...vit.weights(), 'backbone.pos_embed.weight': tensorOf('float32', [4, 384], table) };
  const { model } = vit.convert({ weights, outputs: ['backbone.pos_embed/Resize'] });
  const [got] = Object.values(
    await runOnStock(model, { img: zeros('uint8', [1, 512, 512, 3]), im_info: zeros('float32', [1, 6]) }),
  );
  const along = (cell: number) => Math.min(Math.max((cell + 0.5) / 16 - 0.5, 0), 1);
  expect(toNumbers(got).slice(0, 1024)).toEqual(
    range(0, 1024).map((at) => expect.closeTo(10 * along(at >> 5) + along(at % 32), 4)),
  );
});

it('an FCOS takes other classes and trains, and its file still gives final boxes', async () => {
  const { convert, pictures } = seetaDetCase('fcos-resnet18');
  const [data, classes] = [blockScenes(4, 1), ['green', 'kite', 'red']];
  const trainer = await Trainer.create(convert().model, { data, classes, intraOpNumThreads: 1 });
  const [found] = await predictOnce(await trainer.export(), [pictures[0].picture]);
  const kites = (all: readonly { name?: string; score: number }[]) =>
    all.filter(({ name }) => name === 'kite').slice(0, 5);
  expect(kites(found)).toHaveLength(5);
  expect(kites(found)).toMatchObject(
    kites(clipped(pictures[0].detections, await pictures[0].picture.size())).map(({ score }) => ({
      label: 1,
      score: expect.closeTo(score, 3),
    })),
  );
  const before = await trainer.parameters();
  const { validations } = await trainer.fit(data, { steps: 2, batchSize: 2, validation: data });
  const after = await trainer.parameters();
  await trainer.release();
  expect(validations).toHaveLength(1);
  const moved = (name: string) => Buffer.compare(bytesOf(before[name]), bytesOf(after[name])) !== 0;
  const names = ['layer1.0.conv1.weight', 'layer2.0.bn1.weight', 'layer2.0.conv1.weight'];
  expect(names.map((name) => moved(`backbone.${name}`))).toEqual([false, false, true]);
});

describe('on WebGPU', { timeout: 600_000 }, () => {
  const { inPage } = useLab({ keepDevice: true });
  const small = {
    'TEST.SCALES': [64],
    'FAST_RCNN.MAX_LEVEL': 5,
    'TEST.DETECTIONS_PER_IM': 8,
  };

  it('a Cascade R-CNN gives the boxes and masks that it does in Node, or none', async () => {
    const [{ picture }, file] = [masked.pictures[0], masked.read('a.png')];
    const model = madeUp(masked.configWith(small));
    const [detections] = await predictOnce(model, [picture]);
    expect(detections).toHaveLength(8);
    await expectRecorded(
      { ...masked, pictures: [{ file: '', picture, detections }] },
      0,
      await predictInPage(inPage, model, file, 'webgpu'),
    );
    expect(
      await predictInPage(
        inPage,
        madeUp(masked.configWith({ ...small, 'TEST.SCORE_THRESH': 1 })),
        file,
        'webgpu',
      ),
    ).toEqual([]);
  });
});
