// What a model is taken to be for, and what its loss is taken to be.
import { describe, expect, it } from 'vitest';
import { sigmoidCrossEntropy } from '../../../custom-ops/layers/losses/index.js';
import { TASK } from '../../../graph/metadata/task.js';
import { readModel } from '../../../graph/onnx/read.js';
import { writeModel } from '../../../graph/onnx/write.js';
import { tensorOf } from '../../../graph/tensor/tensor.js';
import { convert } from '../../../index.js';
import { arrayDataset, Predictor, Trainer } from '../../../node.js';
import { painted } from '../../support/pictures.js';
import { Random } from '../../support/random.js';
import { withTrainer } from '../models.js';
import {
  colorModel,
  crossEntropy,
  flat,
  floats,
  mean,
  pixelModel,
  rowModel,
  withPredictor,
} from './support.js';

const taskOf = (model: Uint8Array, options = {}) => withPredictor(model, options, async ({ task }) => task);
const recordOf = (model: Uint8Array) => TASK.read(readModel(model));
const beside = (name: string, make) => (g, logits) => (g.output(logits), g.output(make(g, logits), name));
const ending =
  (opType: string, attributes = {}) =>
  (g, logits) =>
    g.output(g.op(opType, [logits], attributes));
const targets = (g) => g.input('t', { type: 'float32', dims: ['N', 3] });
const wide = (g, x) => g.concat([x, x], 1);

describe('a foreign model', () => {
  it.each([
    ['logits', colorModel(), 'classification'],
    ['a softmax', colorModel(ending('Softmax')), 'classification'],
    [
      'logits and their best class',
      colorModel(beside('best', (g, x) => g.op('ArgMax', [x], { axis: 1 }))),
      'classification',
    ],
    ['a sigmoid', colorModel(ending('Sigmoid')), 'multi-label'],
    [
      'only a sigmoid loss',
      colorModel((g, x) => g.output(sigmoidCrossEntropy(g, x, targets(g), { reduction: 'mean' }))),
      'multi-label',
    ],
    ['a softmax over a map', pixelModel(ending('Softmax', { axis: 1 })), 'segmentation'],
    [
      'a softmax with the channels last',
      pixelModel((g, x) => ending('Softmax')(g, g.transpose(x, [0, 2, 3, 1]))),
      'segmentation',
    ],
    ['six scores for each pixel', pixelModel((g, x) => g.output(wide(g, x))), 'segmentation'],
    ['six features for every other pixel', pixelModel((g, x) => g.output(wide(g, x)), 2), 'tensors'],
    ['a picture', pixelModel(), 'tensors'],
    ['a sigmoid over a map', pixelModel((g, x) => g.output(g.sigmoid(wide(g, x)))), 'tensors'],
    ['boxes and scores', colorModel(beside('scores', (g) => g.mean(g.value('x'), [1, 2, 3]))), 'tensors'],
    [
      'rows that were selected',
      colorModel((g, x) => g.output(g.gather(x, g.reshape(g.op('NonZero', [g.sum(x, [1])]), [-1])))),
      'tensors',
    ],
    [
      'a regression with its loss',
      colorModel(beside('loss', (g, x) => g.mean(g.abs(g.sub(x, targets(g)))))),
      'tensors',
    ],
    ['its own input again', rowModel(ending('Sigmoid')), 'tensors'],
    ['frames of a sequence', rowModel((g, x) => ending('Softmax')(g, g.expand(x, [5, 1, 3])), 1), 'tensors'],
  ])('that gives %s', async (_, model, task) => expect(await taskOf(model)).toBe(task));

  it('is told to be a guess only where it is one', async () => {
    const notesOf = (model: Uint8Array) => withPredictor(model, {}, async ({ notes }) => notes);
    expect(await notesOf(colorModel())).toEqual([expect.stringMatching(/suggest classification\. --task/)]);
    expect(await notesOf(colorModel(ending('Softmax')))).toEqual([]);
  });

  it('takes the task that it is given, if it can', async () => {
    expect(await taskOf(pixelModel(), { task: 'segmentation' })).toBe('segmentation');
    await expect(taskOf(colorModel(), { task: 'segmentation' })).rejects.toThrow(
      /segmentation needs .*height, width/,
    );
    await expect(taskOf(colorModel(), { task: 'pose' })).rejects.toThrow(/task must be one of/);
    await expect(
      withPredictor(colorModel(), { task: 'tensors' }, (predictor) => predictor.predict([flat(0, 0, 0)])),
    ).rejects.toThrow(/task is tensors/);
  });
});

const ROWS = [
  [2, 0, 1],
  [0, 1, 3],
  [1, 4, 0],
];
const LABELS = [0, 1, 1];
const data = arrayDataset({ x: floats([3, 3], ...ROWS.flat()), labels: tensorOf('int64', [3], LABELS) });
const CROSS_ENTROPY = mean(ROWS.map((row, i) => crossEntropy(row, LABELS[i])));

describe('the loss', () => {
  const withAccuracy = (name: string) => (g, logits) => {
    const labels = g.input('labels', { type: 'int64', dims: ['N'] });
    g.output(logits);
    g.output(
      g.mean(g.cast(g.equal(g.op('ArgMax', [logits], { axis: 1, keepdims: 0 }), labels), 'float32')),
      'accuracy',
    );
    g.output(g.mean(logits), 'mean_logit');
    g.output(g.mul(g.op('SoftmaxCrossEntropyLoss', [logits, labels]), 2), name);
  };

  it.each([
    ['a mean logit', beside('mean', (g, x) => g.mean(x)), 1],
    ['a count', beside('count', (g, x) => g.size(x)), 1],
    ['an accuracy and a named loss', withAccuracy('loss'), 2],
    ['an accuracy and a loss with no telling name', withAccuracy('495'), 2],
  ])('of a classifier with %s is the same in training and in scoring', async (_, end, factor) => {
    const trained = await withTrainer(rowModel(end), { data }, (trainer) => trainer.fit(data));
    const scored = await withPredictor(rowModel(end), {}, (predictor) => predictor.score(data));
    expect([trained.loss, scored.loss, scored.accuracy]).toEqual(
      [factor * CROSS_ENTROPY, factor * CROSS_ENTROPY, 2 / 3].map((value) => expect.closeTo(value, 5)),
    );
  });

  it('is a lone scalar where there are no labels, with a note', async () => {
    const x = arrayDataset({ x: floats([3, 3], ...ROWS.flat()) });
    await withTrainer(rowModel(beside('mean', (g, x) => g.mean(x))), { data: x }, async (trainer) => {
      expect(trainer.notes).toContainEqual(expect.stringMatching(/'mean' is taken for the loss/));
      expect((await trainer.score(x)).loss).toBeCloseTo(12 / 9);
    });
  });

  it("that is attached beside the model's own changes no task", () =>
    withTrainer(
      rowModel(withAccuracy('loss')),
      { data, loss: ['loss', { type: 'SigmoidCrossEntropy', input: 'logits', labels: 'x' }] },
      async (trainer) =>
        expect([trainer.task, (await trainer.score(data)).accuracy]).toEqual(['classification', 2 / 3]),
    ));

  it('is never an accuracy', async () => {
    const share = beside('share', (g, x) => g.mean(g.cast(g.greater(x, 0), 'float32')));
    await expect(Trainer.create(rowModel(share))).rejects.toThrow(/does not say what its loss is/);
  });

  it('is the total of several that are named so', async () => {
    const model = rowModel((g, x) => {
      const parts = [g.output(g.mean(x), 'loss_a'), g.output(g.sum(x), 'loss_b')];
      g.output(g.add(...parts), 'total_loss');
    });
    const { losses } = await withTrainer(model, {}, (trainer) =>
      trainer.step({ x: floats([1, 3], 1, 2, 3) }),
    );
    expect(losses).toEqual({ total_loss: 8 });
  });
});

describe('a written model', () => {
  const loss = { type: 'SparseSoftmaxCrossEntropy', classWeights: [1, 9, 1], weight: 2 } as const;
  const exported = (options = {}, trainerOptions = {}) =>
    withTrainer(rowModel(), { data, loss, ...trainerOptions }, (trainer) => trainer.export(options));

  it('names its task and its loss, and is scored and trained by them', async () => {
    const model = await exported();
    expect(JSON.parse(readModel(model).metadata.get('dragon-onnx.task')!)).toEqual({
      version: 1,
      task: 'classification',
      logits: 'logits',
      losses: [{ ...loss, input: 'logits', labels: 'labels', axis: 1 }],
    });
    const weighted =
      (2 *
        ROWS.reduce((sum, row, i) => sum + loss.classWeights[LABELS[i]] * crossEntropy(row, LABELS[i]), 0)) /
      19;
    expect((await withPredictor(model, {}, (predictor) => predictor.score(data))).loss).toBeCloseTo(
      weighted,
      5,
    );
    expect((await withTrainer(model, { data }, (trainer) => trainer.fit(data))).loss).toBeCloseTo(
      weighted,
      5,
    );
    const plain = await withPredictor(model, {}, (predictor) =>
      predictor.score(data, { loss: { type: loss.type } }),
    );
    expect(plain.loss).toBeCloseTo(CROSS_ENTROPY, 5);
  });

  it('leaves its loss behind when it is given another task', async () => {
    const again = await withTrainer(await exported(), { data, task: 'multi-label' }, (trainer) =>
      trainer.export(),
    );
    expect(recordOf(again)).toMatchObject({ task: 'multi-label', losses: [{ type: 'SigmoidCrossEntropy' }] });
  });

  it('drops class weights that were for other classes', async () => {
    await withTrainer(await exported(), { data, classes: 2 }, async (trainer) => {
      expect(trainer.notes).toContainEqual(expect.stringMatching(/class weights .* are dropped/));
      expect(recordOf(await trainer.export())!.losses![0].classWeights).toBeUndefined();
    });
  });

  it('that was trained on dense targets is scored on class numbers too', async () => {
    const model = await exported({}, { loss: { type: 'SoftmaxCrossEntropy' } });
    expect(await withPredictor(model, {}, (predictor) => predictor.score(data))).toMatchObject({
      loss: expect.closeTo(CROSS_ENTROPY, 5),
      accuracy: 2 / 3,
    });
  });

  it('gives tensors after a regression, or when it is cut before its head', async () => {
    expect(recordOf(await exported({}, { data: undefined, loss: { type: 'L2Loss' } }))!.task).toBe('tensors');
    expect(recordOf(await exported({ outputs: ['MatMul'] }))).toEqual({ task: 'tensors', losses: [] });
  });

  it.each([
    [{ version: 2, task: 'classification' }, /format 2.*Upgrade/],
    [{ version: 1, task: 'pose' }, /'pose'.*Upgrade/],
    [{ version: 1, task: 'tensors', losses: [null] }, /damaged/],
  ])('with %j is refused', async (record, message) => {
    const model = readModel(rowModel());
    model.metadata.set('dragon-onnx.task', JSON.stringify(record));
    await expect(Predictor.create(writeModel(model))).rejects.toThrow(message);
  });

  it('from convert names what is certain, and what it is told', () => {
    const net = (more: string) => `input: "x" input_shape { dim: [1, 4] } input: "t" input_shape { dim: 1 }
      layer { name: "fc" type: "InnerProduct" bottom: "x" top: "fc" inner_product_param { num_output: 3 } } ${more}`;
    const judged = `layer { name: "loss" type: "SoftmaxWithLoss" bottom: "fc" bottom: "t" top: "loss" loss_weight: 2 }
      layer { name: "right" type: "Accuracy" bottom: "fc" bottom: "t" top: "right" }`;
    const converted = (more: string, options = {}) =>
      recordOf(convert(net(more), { initialize: true, ...options }).model);
    expect(converted(judged)).toEqual({
      task: 'classification',
      logits: 'fc',
      losses: [{ name: 'loss', weight: 2 }],
    });
    expect(converted('')).toBeUndefined();
    expect(converted('', { task: 'multi-label' })!.task).toBe('multi-label');
  });
});

describe('a Caffe SSD', () => {
  const head = (name: string, outputs: number, bias: number) =>
    `layer { name: "${name}" type: "InnerProduct" bottom: "data" top: "${name}" inner_product_param { num_output: ${outputs} bias_filler { value: ${bias} } } }`;
  const net = `input: "data" input_shape { dim: [1, 3, 8, 8] }
    layer { type: "Pooling" bottom: "data" top: "map" pooling_param { global_pooling: true } }
    layer { type: "PriorBox" bottom: "map" bottom: "data" top: "priors" prior_box_param { min_size: 4 } }
    ${head('offsets', 4, 0)} ${head('scores', 2, 0.75)}
    layer { type: "DetectionOutput" bottom: "offsets" bottom: "scores" bottom: "priors" top: "found" detection_output_param { num_classes: 2 } }`;
  // It finds [10, 5, 30, 15], whose IoU with this box is 0.72.
  const scene = {
    picture: painted(40, 20, [], new Random(1)),
    objects: [{ label: 0, box: [10, 5, 24.4, 15] as const }],
  };
  const score = (classes: string[], options = {}) =>
    withPredictor(convert(net, { initialize: true }).model, options, (predictor) =>
      predictor.score({ kind: 'boxes', name: 'scenes', classes, samples: [scene] }),
    );

  it.each([{}, { classes: ['background', 'cat'] }])("gets COCO's metrics, with %j", async (options) =>
    expect(await score(['cat'], options)).toMatchObject({
      mAP: expect.closeTo(0.5),
      AP50: expect.closeTo(1),
      AP75: 0,
    }),
  );

  it('needs names for data with another number of classes', () =>
    expect(score(['cat', 'dog', 'cow'])).rejects.toThrow(/--classes/));
});
