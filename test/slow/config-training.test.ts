// Detectors from SeetaDet's configs, trained on other data than their own.
import { describe, expect, it } from 'vitest';
import type { Annotation, DetectionDataset } from '../../data/dataset.js';
import { pictureOf } from '../../data/pictures/picture.js';
import { DETECTOR_TRAINING } from '../../graph/metadata/detector-training.js';
import { readModel } from '../../graph/onnx/read.js';
import { writeModel } from '../../graph/onnx/write.js';
import { zeros } from '../../graph/tensor/tensor.js';
import { runtimeInfo, Trainer } from '../../node.js';
import { readCheckpoint } from '../../training/trainer/state/checkpoint.js';
import { useCli } from '../support/cli.js';
import { blockScenes } from '../support/pictures.js';
import { requires } from '../support/requires.js';
import { predictOnce, seetaDetCase } from '../support/seetadet.js';
import { numbers, withTrainer } from '../training/models.js';
import { stepLosses } from '../training/tasks/support.js';

const [retinanet, masked, cascade, ssd] = [
  'retinanet-resnet18',
  'mask-rcnn-resnet18',
  'cascade-rcnn-masks-resnet18',
  'ssdlite-mobilenet-v2',
].map(seetaDetCase);

const ONE_STEP = { steps: 1, augment: false };
const SMALL = { 'TRAIN.SCALES': [64], 'TRAIN.MAX_SIZE': 64, 'RPN.BATCH_SIZE': 16, 'FAST_RCNN.BATCH_SIZE': 8 };

/** The case's one picture, with its objects changed. */
async function dataWith(recorded: typeof masked, change: (object: Annotation) => Annotation | []) {
  const data = await recorded.trainingData();
  const { picture, objects } = data.samples.at(0)!;
  return { ...data, samples: [{ picture, objects: objects.flatMap(change) }] };
}

it.each([retinanet, masked, cascade, ssd])(
  '$name finds the same with its classes rearranged',
  async (recorded) => {
    const data = await recorded.trainingData();
    const [first, ...rest] = data.classes;
    const model = recorded.convert({}, recorded.configWith({ 'TEST.DETECTIONS_PER_IM': 20 })).model;
    // SeetaDet clips the first class's boxes apart, so that one stays. A softmax has no room for a new class.
    const classes = [first, ...rest.reverse(), ...(recorded === retinanet ? ['new'] : [])];
    const refitted = await withTrainer(model, { data, classes }, (trainer) => trainer.export());
    const pixels = await recorded.pictures[0].picture.read();
    const batch = [pixels, { ...pixels, data: pixels.data.map((value) => 255 - value) }].map((own) =>
      pictureOf(own),
    );
    const [before, after] = [await predictOnce(model, batch), await predictOnce(refitted, batch)];
    expect(before.flat().length).toBeGreaterThan(20);
    expect(after).toEqual(
      before.map((all) =>
        all.map(({ name, score, box, mask }) => ({
          name,
          label: classes.indexOf(name!),
          score: expect.closeTo(score, 5),
          box: box!.map((edge) => expect.closeTo(edge, 2)),
          mask,
        })),
      ),
    );
  },
);

it.each([masked, ssd])(
  '$name takes another number of classes, and pictures with nothing in them',
  async (recorded) => {
    const data = blockScenes(2, 1);
    const model = recorded.convert({}, recorded.configWith(recorded === ssd ? {} : SMALL)).model;
    await withTrainer(model, { data }, async (trainer) => {
      expect(trainer.notes).toContainEqual(expect.stringMatching(/now has 2, of which 2 start anew/));
      await trainer.fit(data, { steps: 2, batchSize: 1 });
      const found = await predictOnce(
        await trainer.export(),
        [0, 1].map((i) => data.samples.at(i)!.picture),
      );
      expect(new Set(found.flat().map(({ name }) => name))).toEqual(new Set(data.classes));
    });
  },
);

it('samples by the seed, so that a resumed run is the unbroken one', async () => {
  const [data, model] = [await cascade.trainingData(), cascade.convert({}, cascade.configWith(SMALL)).model];
  const optimizer = { type: 'sgd', learningRate: 1e-3, schedule: { type: 'constant' } } as const;
  const run = (steps: number, options: object = {}) =>
    withTrainer(model, { data, optimizer, ...options }, async (trainer) => {
      const { curve } = await trainer.fit(data, { steps, augment: false });
      return { curve, saved: await trainer.save() };
    });
  const [whole, half, other] = [await run(2), await run(1), await run(1, { seed: 1 })];
  const resumed = await run(2, { resume: half.saved });
  const hash = (saved: Uint8Array) =>
    numbers(readCheckpoint(saved).tensors.get('bbox_heads.2.cls_score.weight'));
  expect([resumed.curve, hash(resumed.saved)]).toEqual([whole.curve, hash(whole.saved)]);
  expect(other.curve).not.toEqual(half.curve);
});

it("a cascade's features get the mean of its stages' gradients", async () => {
  const data = await cascade.trainingData();
  const optimizer = {
    type: 'sgd',
    learningRate: 1,
    momentum: 0,
    clipGlobalNorm: 1e9,
    schedule: { type: 'constant' },
  } as const;
  /** Only the first `live` of the stages read the features. */
  async function neckAfterStep(stages: number, live: number) {
    const stageOf = (name: string) => Number(/^bbox_heads\.(\d)/.exec(name)?.[1] ?? -1);
    const weights = Object.entries(cascade.weights())
      .filter(([name]) => stageOf(name) < stages && !name.startsWith('mask_head'))
      .map(([name, own]) => [name, stageOf(name) < live ? own : zeros('float32', own.dims)]);
    const settings = {
      'CASCADE_RCNN.POSITIVE_OVERLAP': Array(stages).fill(0.5),
      'CASCADE_RCNN.MASK_ON': false,
    };
    const { model } = cascade.convert(
      { weights: Object.fromEntries(weights) },
      cascade.configWith({ ...SMALL, ...settings }),
    );
    return withTrainer(model, { data, optimizer, wrt: [/^neck\..*bias$/] }, async (trainer) => {
      await trainer.fit(data, ONE_STEP);
      const after = await trainer.parameters();
      return trainer.weights.filter(({ trained }) => trained).flatMap(({ name }) => numbers(after[name]));
    });
  }
  const [rpn, whole, third] = [
    await neckAfterStep(1, 0),
    await neckAfterStep(1, 1),
    await neckAfterStep(3, 1),
  ];
  expect(Math.max(...whole.map((value, i) => Math.abs(value - rpn[i])))).toBeGreaterThan(0.01);
  expect(third).toEqual(whole.map((value, i) => expect.closeTo(rpn[i] + (value - rpn[i]) / 3, 5)));
});

describe('two workers', () => {
  requires('the native build', runtimeInfo().backend === 'native');
  const { json, write } = useCli();

  it.each([retinanet, masked])('take the steps of one with $name', async (recorded) => {
    const { images, annotations, categories } = JSON.parse(recorded.read('annotations.json').toString());
    // The second picture has fewer objects, so the workers' counts differ.
    const more = annotations.slice(0, 1).map((own) => ({ ...own, id: 99, image_id: 2 }));
    const both = [images[0], { ...images[0], id: 2, file_name: 'other.png' }];
    write('set.json', JSON.stringify({ images: both, annotations: [...annotations, ...more], categories }));
    for (const { file_name } of both) write(file_name, recorded.read('train.png'));
    write('net.onnx', recorded.convert({}, recorded.configWith(SMALL)).model);
    const line =
      'train net.onnx --data set.json --steps 3 --optimizer sgd --lr 0.001 --threads 1 -o out.onnx --restart';
    const alone = await json(line);
    expect((await json(`${line} --workers 2`)).loss).toBeCloseTo(alone.loss, 4);
  });
});

it('says so where a mask head gets no outlines, and trains the rest', async () => {
  const data = await dataWith(masked, (object) => ({ ...object, segmentation: undefined }));
  await withTrainer(masked.convert().model, { data }, async (trainer) => {
    expect(trainer.notes).toContainEqual(
      expect.stringMatching(/no outlines, so the mask head is not trained/),
    );
    const own = await masked.trainingData();
    const [{ mask_loss, ...rest }] = await stepLosses(masked.convert().model, { data: own }, ONE_STEP);
    const { loss } = await trainer.fit(data, ONE_STEP);
    expect([loss, mask_loss > 1]).toEqual([
      expect.closeTo(
        Object.values(rest).reduce((a, b) => a + b),
        4,
      ),
      true,
    ]);
  });
});

it('the norms of a head that reads regions advance in the train phase', async () => {
  const recorded = seetaDetCase('mask-rcnn-syncbn-resnet50-v1a-resized');
  const own = await masked.trainingData();
  const model = recorded.convert({ phase: 'train' }, recorded.configWith(SMALL)).model;
  await withTrainer(model, { data: own }, async (trainer) => {
    const before = await trainer.parameters();
    const names = Object.keys(before).filter((name) => /^(bbox|mask)_head.*running_mean$/.test(name));
    await trainer.fit(own, ONE_STEP);
    const after = await trainer.parameters();
    expect(names.length).toBeGreaterThan(1);
    for (const name of names) expect(numbers(after[name])).not.toEqual(numbers(before[name]));
  });
});

it('trains at the size that the user gives, and else at the largest of the config', async () => {
  const data = await retinanet.trainingData();
  const model = retinanet.convert({}, retinanet.configWith({ 'TRAIN.SCALES': [32, 64] })).model;
  const said = (pictures?: object) =>
    withTrainer(model, { data, pictures }, async (trainer) => {
      const notes: string[] = [];
      await trainer.fit(data, { steps: 1, onNote: (note) => void notes.push(note) });
      return notes.join(' ');
    });
  expect(await said()).toMatch(/--resize 64 .*scaled by 0.5 to 1,/);
  expect(await said({ resize: 48 })).toMatch(/--resize 48 /);
});

it('RetinaNet divides by a moving average of its positives', async () => {
  const [all, none] = [await retinanet.trainingData(), await dataWith(retinanet, () => [])];
  const optimizer = { type: 'sgd', learningRate: 0 } as const;
  const model = retinanet.convert().model;
  const [alone] = await stepLosses(model, { data: none, optimizer }, ONE_STEP);
  await withTrainer(model, { data: all, optimizer }, async (trainer) => {
    await trainer.fit(all, ONE_STEP);
    let later = 0;
    await trainer.fit(none, { steps: 2, augment: false, onStep: ({ loss }) => void (later = loss) });
    // The case has 112.
    expect(alone.class_loss / later).toBeCloseTo(0.9 * 112, 2);
  });
});

it("follows a config's own losses, and its word on difficult objects", async () => {
  const { cls_loss, bbox_loss } = retinanet.training!.losses;
  const difficult = await dataWith(retinanet, (object) => ({ ...object, difficult: true }));
  const lossesWith = async (settings: Record<string, unknown>, data: DetectionDataset = difficult) =>
    (await stepLosses(retinanet.convert({}, retinanet.configWith(settings)).model, { data }, ONE_STEP))[0];
  expect(await lossesWith({ 'TRAIN.USE_DIFF': true, 'RETINANET.BBOX_REG_LOSS_WEIGHT': 3 })).toEqual({
    class_loss: expect.closeTo(cls_loss, 3),
    box_loss: expect.closeTo(3 * bbox_loss, 3),
  });
  expect((await lossesWith({})).box_loss).toBe(0);
  expect(() => retinanet.convert({}, retinanet.configWith({ 'RPN.BBOX_REG_LOSS_TYPE': 'ciou' }))).toThrow(
    "RPN.BBOX_REG_LOSS_TYPE must be one of l1, smooth_l1, giou, not 'ciou'",
  );
});

it('asks for a new conversion where the settings are absent or damaged', async () => {
  const [data, model] = [await masked.trainingData(), readModel(masked.convert().model)];
  model.metadata.set(
    DETECTOR_TRAINING.key,
    model.metadata.get(DETECTOR_TRAINING.key)!.replace('"count"', '"x"'),
  );
  await expect(Trainer.create(writeModel(model), { data })).rejects.toThrow(/damaged. Convert it again/);
  model.metadata.delete(DETECTOR_TRAINING.key);
  await expect(Trainer.create(writeModel(model), { data })).rejects.toThrow(
    /without its settings for training/,
  );
});
