import { describe, expect, it } from 'vitest';
import { PICTURES } from '../../../graph/metadata/pictures.js';
import { readModel } from '../../../graph/onnx/read.js';
import { Predictor, Trainer } from '../../../node.js';
import { readerOf } from '../../../training/tasks/predict.js';
import { decideTask } from '../../../training/tasks/decide.js';
import { convertCase, loadCase } from '../../support/cases.js';
import { blockScenes, cocoOf, colorPictures, pngOf } from '../../support/pictures.js';
import { useLab } from '../../support/web/use-lab.js';
import { numbers } from '../models.js';

const [data, unseen] = [blockScenes(160, 1), blockScenes(24, 2)];

function converted(name: string): Uint8Array {
  const recorded = loadCase(`dragon-models/seetadet-${name}`);
  return convertCase(recorded, { assume: recorded.lost }).model;
}

it.each(['fcos-graph', 'retinanet-bifpn-graph', 'retinanet-onnx'])(
  '%s learns to find blocks, with the defaults',
  async (name) => {
    const trainer = await Trainer.create(converted(name), { data, intraOpNumThreads: 1 });
    await trainer.fit(data, { steps: 250, batchSize: 8 });
    const tuned = await trainer.export();
    await trainer.release();
    expect(
      readModel(tuned)
        .graph.inputs.map((input) => input.name)
        .sort(),
    ).toEqual(['grid_info', 'im_info', 'img']);
    const predictor = await Predictor.create(tuned, { intraOpNumThreads: 1 });
    expect((await predictor.score(unseen)).AP50).toBeGreaterThan(0.5);
    await predictor.release();
  },
);

it.each([
  ['retinanet-graph', true],
  ['retinanet-onnx', true],
  ['fcos-graph', false],
])("%s is padded with SeetaDet's mean, recorded: %s", async (name, isRecorded) => {
  const model = readModel(converted(name));
  expect(PICTURES.read(model)!.padding).toEqual([103, 116, 123]);
  if (!isRecorded) PICTURES.write(model, { ...PICTURES.read(model), padding: undefined });
  decideTask(model);
  const { img } = await readerOf(model)!.feeds(
    [colorPictures(1, 1).samples.at(0)!.picture].map((own) => ({
      ...own,
      size: async () => ({ width: 8, height: 5 }),
    })),
  );
  expect([...img.data.slice(-3)]).toEqual([103, 116, 123]);
});

it('starts a new class head at the usual prior', async () => {
  const trainer = await Trainer.create(converted('retinanet-graph'), { data });
  const bias = (await trainer.parameters())['bbox_head.cls_score.0.bias'];
  expect(numbers(bias)).toEqual(Array(2 * 9).fill(expect.closeTo(-Math.log(99))));
  await trainer.release();
});

it.each(['faster-rcnn-graph', 'ssd-vgg-graph', 'retinanet-no-decoder-graph'])(
  '%s is told what is supported',
  (name) =>
    expect(Trainer.create(converted(name), { data })).rejects.toThrow(
      /from its config, a traced dense detector .*RetinaNet or FCOS/,
    ),
);

it('refuses pictures by class, and boxes that it was not made for', async () => {
  await expect(Trainer.create(converted('fcos-graph'), { data: colorPictures(3, 1) })).rejects.toThrow(
    /detector trains on pictures with boxes/,
  );
  const predictor = await Predictor.create(converted('fcos-graph'), { classes: ['red', 'a', 'b'] });
  await expect(predictor.score(data)).rejects.toThrow(/the class 'green', which the model does not know/);
});

describe('in Chromium', () => {
  const { inPage } = useLab();

  it("trains on a picker's files, and scores them, as Node does", async () => {
    const [model, few] = [converted('retinanet-graph'), blockScenes(4, 3)];
    const pictures = await Promise.all(
      [0, 1, 2, 3].map(async (index) => new Uint8Array(await pngOf(few.samples.at(index)!.picture))),
    );
    const run = { steps: 4, batchSize: 2 };
    const got = await inPage(
      async ({ Trainer, openDataset }, { model, pictures, json, run }) => {
        const data = await openDataset([
          new File([json], 'set.json'),
          ...pictures.map((bytes, index) => new File([bytes], `${index}.png`)),
        ]);
        const trainer = await Trainer.create(model, { data, device: 'wasm' });
        const { curve, validations } = await trainer.fit(data, { ...run, validation: data });
        await trainer.release();
        return { curve, validations };
      },
      { model, pictures, json: JSON.stringify(await cocoOf(few, 'images')), run },
    );
    const trainer = await Trainer.create(model, { data: few, intraOpNumThreads: 1 });
    const { curve, validations } = await trainer.fit(few, { ...run, validation: few });
    await trainer.release();
    expect(got.curve).toEqual(curve.map(([step, loss]) => [step, expect.closeTo(loss, 3)]));
    expect(got.validations).toEqual(
      validations.map((found) => ({ ...found, value: expect.closeTo(found.value, 2) })),
    );
  });
});
