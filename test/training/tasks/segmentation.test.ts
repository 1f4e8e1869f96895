import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { forEachPixel } from '../../../data/masks/run-lengths.js';
import { CLASSES } from '../../../graph/metadata/pictures.js';
import { readModel } from '../../../graph/onnx/read.js';
import { range } from '../../../graph/shapes/dims.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { convert } from '../../../index.js';
import { arrayDataset } from '../../../node.js';
import { temporaryFolder } from '../../custom-ops/node/helpers.js';
import { COLORS, writeInto } from '../../support/pictures.js';
import { judge, requiresPython } from '../../support/python.js';
import { Random } from '../../support/random.js';
import { buildModel, numbers, withTrainer } from '../models.js';
import {
  blockMasks,
  crossEntropy,
  floats,
  masksOf,
  near,
  pictureFrom,
  pixelModel,
  withPredictor,
} from './support.js';

const [RIGHT, WRONG] = [crossEntropy([1, 0, 0], 0), crossEntropy([1, 0, 0], 1)];
/** Five pixels count, and the model is wrong on one. */
const data = masksOf([
  [
    ['001', '011'],
    ['001', '00.'],
  ],
]);
const SIZE = { pictures: { size: [2, 3] } } as const;
const FIGURES = {
  loss: expect.closeTo((4 * RIGHT + WRONG) / 5, 5),
  mIoU: 0.625,
  pixelAccuracy: 0.8,
  classes: [
    { IoU: 0.75, samples: 4, precision: 1, recall: 0.75 },
    { IoU: 0.5, samples: 1, precision: 0.5, recall: 1 },
    { IoU: -1, samples: 0 },
  ],
};

describe('scoring', () => {
  it('counts the pixels of masks, but for 255', async () =>
    expect(await withPredictor(pixelModel(), {}, (predictor) => predictor.score(data))).toMatchObject(
      FIGURES,
    ));

  it("matches the masks' classes to the model's by name", async () => {
    const swapped = masksOf(
      [
        [
          ['001', '011'],
          ['221', '22.'],
        ],
      ],
      ['blue', 'green', 'red'],
    );
    expect(
      await withPredictor(pixelModel(), { classes: COLORS }, (predictor) => predictor.score(swapped)),
    ).toMatchObject(FIGURES);
  });

  it('counts arrays in the same way, and keeps their accuracy', async () => {
    const x = floats([1, 3, 2, 3], 1, 1, 0, 1, 0, 0, 0, 0, 1, 0, 1, 1, 0, 0, 0, 0, 0, 0);
    const arrays = arrayDataset({ x, masks: tensorOf('uint8', [1, 2, 3], [0, 0, 1, 0, 0, 255]) });
    expect(await withPredictor(pixelModel(), {}, (predictor) => predictor.score(arrays))).toMatchObject({
      ...FIGURES,
      accuracy: 0.8,
    });
  });

  it('takes the loss at the size of the scores, and the metrics at that of the mask', async () => {
    const halved = masksOf([
      [
        ['0011', '0011'],
        ['0001', '0001'],
      ],
    ]);
    expect(
      await withPredictor(pixelModel(undefined, 2), {}, (predictor) => predictor.score(halved)),
    ).toMatchObject({
      loss: expect.closeTo(RIGHT, 5),
      pixelAccuracy: 0.75,
    });
  });

  it('names a mask with a label that is no class', () =>
    expect(
      withPredictor(pixelModel(), {}, (predictor) => predictor.score(masksOf([[['00'], ['07']]]))),
    ).rejects.toThrow(/'mask.png' holds the label 7/));
});

it('a prediction is the run lengths of each class, the largest first', async () => {
  const score = expect.closeTo(Math.exp(-RIGHT), 5);
  const found = await withPredictor(pixelModel(), { task: 'segmentation', classes: COLORS }, (predictor) =>
    predictor.predict([pictureFrom(['022', '220'])]),
  );
  expect(found).toEqual([
    [
      { label: 2, name: 'blue', score, mask: { size: [2, 3], counts: [1, 4, 1] } },
      { label: 0, name: 'red', score, mask: { size: [2, 3], counts: [0, 1, 4, 1] } },
    ],
  ]);
});

describe('training', () => {
  it.each([
    [undefined, (4 * RIGHT + WRONG) / 5],
    [{ type: 'SparseSoftmaxCrossEntropy', classWeights: [1, 6, 1] }, (9 * RIGHT + WRONG) / 10],
    [
      { type: 'SoftmaxFocalLoss', gamma: 1, alpha: 1, negId: -1 },
      (4 * RIGHT * (1 - Math.exp(-RIGHT)) + WRONG * (1 - Math.exp(-WRONG))) / 5,
    ],
  ] as const)('by %j ignores 255, and is validated by mIoU', (loss, expected) =>
    withTrainer(pixelModel(), { data, loss, ...SIZE }, async (trainer) => {
      const result = await trainer.fit(data, { steps: 1, validation: data });
      expect([result.loss, result.best]).toMatchObject([
        expect.closeTo(expected, 5),
        { metric: 'mIoU', value: 0.625 },
      ]);
    }),
  );

  it('has defaults of its own, which yield to a chosen optimizer', async () => {
    const first = (options = {}) =>
      withTrainer(pixelModel(), { data, ...options }, async (trainer) => {
        const [stop, steps] = [new AbortController(), []];
        await trainer.fit(data, { signal: stop.signal, onStep: (step) => (steps.push(step), stop.abort()) });
        return steps[0];
      });
    expect(await first()).toMatchObject({ totalSteps: 300, learningRate: expect.closeTo(0.0001 / 20, 8) });
    expect(await first({ optimizer: { type: 'sgd' } })).toMatchObject({ learningRate: 0.01 });
  });

  it('gives an auxiliary map the same classes and half the weight', () => {
    const model = pixelModel((g, logits) => {
      g.output(logits);
      g.output(
        g.op('Conv', [g.value('x'), g.initializer('other', floats([3, 3, 1, 1], ...Array(9).fill(0)))]),
        'aux',
      );
    });
    return withTrainer(model, { data, ...SIZE }, async (trainer) =>
      expect((await trainer.score(data)).loss).toBeCloseTo((4 * RIGHT + WRONG) / 5 + Math.log(3) / 2, 5),
    );
  });

  it.each(['stored', 'computed'])('fits a head behind a Resize whose sizes are %s', async (kind) => {
    const model = buildModel((g) => {
      const x = g.input('x', { type: 'float32', dims: [1, 3, 2, 3] });
      const scores = g.op('Conv', [x, g.initializer('w', new Random(1).tensor([7, 3, 1, 1]))]);
      const sizes = kind === 'stored' ? g.ints([1, 7, 2, 3]) : g.ints([g.dim(x, 0), 7, g.shape(x, 2)]);
      g.output(g.op('Resize', [scores, undefined, undefined, sizes], { mode: 'linear' }), 'y');
    });
    const x = new Random(2).tensor([1, 3, 2, 3]);
    const scoresOf = (bytes: Uint8Array, options) =>
      withTrainer(bytes, { data, ...options }, async (trainer) => ({
        y: numbers((await trainer.evaluate({ x }, ['y'])).y),
        model: await trainer.export(),
      }));
    const named = await scoresOf(model, { classes: [...'abcd', 'blue', 'red', 'green'] });
    const fitted = await scoresOf(named.model, {});
    expect(fitted.y).toEqual(near([5, 6, 4].flatMap((label) => named.y.slice(6 * label, 6 * label + 6))));
    expect(readModel(fitted.model).graph.outputs[0].dims).toEqual([1, 3, 2, 3]);
  });

  it("keeps a model's named classes for masks that name none, and else fits it to their number", async () => {
    const numbered = { ...data, classes: ['0', '1'], numbered: true };
    const named = await withTrainer(pixelModel(), { data }, (trainer) => trainer.export());
    const classesOf = (model: Uint8Array) =>
      withTrainer(
        model,
        { data: numbered },
        async (trainer) => CLASSES.read(readModel(await trainer.export()))!.names,
      );
    expect([await classesOf(named), await classesOf(pixelModel())]).toEqual([COLORS, ['0', '1']]);
  });
});

describe('a Caffe net', () => {
  const conv = (name: string, bottom: string, outputs: number, more = '') =>
    `layer { name: "${name}" type: "Convolution" bottom: "${bottom}" top: "${name}" convolution_param { num_output: ${outputs} kernel_size: 1 weight_filler { type: "msra" } ${more} } }`;
  const enlarged = (name: string, bottom: string, like: string, more: string) => `
    layer { name: "${name}" type: "Deconvolution" bottom: "${bottom}" top: "${name}" param { lr_mult: 0 } convolution_param { num_output: 5 bias_term: false kernel_size: 4 stride: 2 ${more} } }
    layer { type: "Crop" bottom: "${name}" bottom: "${like}" top: "${name}_cut" crop_param { axis: 2 offset: 1 } }`;
  const INPUT =
    'layer { type: "Input" top: "data" top: "label" input_param { shape { dim: [1, 3, 8, 8] } shape { dim: [1, 1, 8, 8] } } }';
  const blocks = blockMasks(4, 1, [8, 8]);

  it.each(['', 'group: 5'])(
    'as FCN is fitted through its skip, and gets bilinear upsampling (%s)',
    (group) => {
      const net = `${INPUT} ${conv('half', 'data', 4, 'stride: 2')} ${conv('quarter', 'half', 4, 'stride: 2')}
      ${conv('coarse', 'quarter', 5)} ${conv('fine', 'half', 5)} ${enlarged('up', 'coarse', 'fine', group)}
      layer { type: "Eltwise" bottom: "up_cut" bottom: "fine" top: "fused" } ${enlarged('score', 'fused', 'data', group)}
      layer { type: "SoftmaxWithLoss" bottom: "score_cut" bottom: "label" top: "loss" loss_param { ignore_label: 255 } }`;
      return withTrainer(convert(net, { initialize: true }).model, { data: blocks }, async (trainer) => {
        await trainer.fit(blocks, { steps: 2 });
        const weights = await trainer.parameters();
        expect(['coarse', 'fine'].map((name) => weights[`${name}/param:0`].dims[0])).toEqual([3, 3]);
        const tent = [1, 3, 3, 1].flatMap((a) => [1, 3, 3, 1].map((b) => (a * b) / 16));
        const filters = range(0, group ? 3 : 9).flatMap((pair) =>
          group || pair % 4 === 0 ? tent : Array(16).fill(0),
        );
        expect([numbers(weights['up/param:0']), numbers(weights['score/param:0'])]).toEqual([
          filters,
          filters,
        ]);
      });
    },
  );

  it("as SegNet keeps its loss's weights and its ignored label", async () => {
    const net = `${INPUT.replaceAll('8, 8', '1, 4')} ${conv('score', 'data', 3)}
      layer { type: "SoftmaxWithLoss" bottom: "score" bottom: "label" top: "loss"
        loss_param { weight_by_label_freqs: true ignore_label: 3 class_weighting: [0.5, 2, 4] } }
      layer { type: "Accuracy" bottom: "score" bottom: "label" top: "accuracy" top: "by_class" }`;
    const weights = {
      'score/param:0': floats([3, 3, 1, 1], 1, 0, 0, 0, 1, 0, 0, 0, 1),
      'score/param:1': floats([3], 0, 0, 0),
    };
    const { model } = convert(net, {
      weights,
      pictures: { scale: 1 / 255, channels: 'RGB' },
      classes: COLORS,
    });
    const lossOn = (data) =>
      withTrainer(model, { data }, async (trainer) => (await trainer.fit(data, { steps: 1 })).loss);
    const numbered = { ...masksOf([[['0000'], ['013.']]], [...'0123']), numbered: true };
    expect(await lossOn(numbered)).toBeCloseTo((0.5 * RIGHT + 2 * WRONG) / 2, 5);
    const two = masksOf([[['2222'], ['011.']]], ['blue', 'green']);
    expect(await lossOn(two)).toBeCloseTo(
      (4 * crossEntropy([1, 0], 0) + 2 * 2 * crossEntropy([1, 0], 1)) / 3,
      5,
    );
  });
});

describe('the metrics', () => {
  requiresPython('sklearn');
  const folder = temporaryFolder();

  it("are scikit-learn's on the predicted masks", async () => {
    const blocks = blockMasks(5, 1, [50, 38]);
    const samples = range(0, 5).map((index) => blocks.samples.at(index)!);
    const options = { task: 'segmentation', pictures: { size: [24, 32] } } as const;
    const [figures, found] = await withPredictor(pixelModel(undefined, 2), options, (predictor) =>
      Promise.all([
        predictor.score(blocks, { batchSize: 2 }),
        predictor.predict(samples.map(({ picture }) => picture)),
      ]),
    );
    const called = found.flatMap((regions) => {
      const labels = Array(50 * 38);
      for (const { label, mask } of regions) forEachPixel(mask!, (place) => (labels[place] = label));
      return labels;
    });
    const truth = (await Promise.all(samples.map(({ mask }) => mask.read()))).flatMap(({ data }) => [
      ...data,
    ]);
    const file = writeInto(join(folder, 'masks.json'), JSON.stringify({ truth, called }));
    const { mIoU, IoU, pixelAccuracy } = JSON.parse(await judge('sklearn_metrics.py', file));
    expect(mIoU).toBeLessThan(0.9);
    expect([figures.mIoU, figures.pixelAccuracy, ...figures.classes!.map(({ IoU }) => IoU)]).toEqual(
      near([mIoU, pixelAccuracy, ...IoU], 10),
    );
  });
});
