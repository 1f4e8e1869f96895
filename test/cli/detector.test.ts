import { join } from 'node:path';
import sharp from 'sharp';
import { beforeAll, describe, expect, it } from 'vitest';
import { iou } from '../../data/detection/boxes.js';
import { convert } from '../../index.js';
import { runtimeInfo } from '../../node.js';
import { readCheckpoint } from '../../training/trainer/state/checkpoint.js';
import { convertCase, loadCase } from '../support/cases.js';
import { useCli } from '../support/cli.js';
import { expectAllClose } from '../support/compare.js';
import { blockScenes, painted, pngOf, writeCoco } from '../support/pictures.js';
import { judge, requiresPython } from '../support/python.js';
import { Random } from '../support/random.js';
import { requires } from '../support/requires.js';

const { folder, json, refusal, read, write } = useCli();
const train = (name: string, flags: string) =>
  json(
    `train retinanet.onnx --data train.json --val val.json -o ${name}.onnx --batch-size 8 --threads 1 ${flags}`,
  );
let figures;

beforeAll(async () => {
  write('retinanet.onnx', convertCase(loadCase('dragon-models/seetadet-retinanet-graph')).model);
  await writeCoco(folder, 'train', blockScenes(400, 1));
  await writeCoco(folder, 'val', blockScenes(15, 2));
  await writeCoco(folder, 'test', blockScenes(40, 3));
  await train('tuned', '--epochs 6');
  figures = await json('eval tuned.onnx --data test.json --detections found.json');
});

it("SeetaDet's RetinaNet learns new classes from COCO JSON", () => {
  expect(figures).toMatchObject({ samples: 40, classes: [{ name: 'red' }, { name: 'green' }] });
  expect(figures.AP50).toBeGreaterThan(0.8);
  expect(Math.min(...JSON.parse(`${read('found.json')}`).map(({ score }) => score))).toBeLessThan(0.05);
});

describe('the detections', () => {
  requiresPython('pycocotools');

  it('give pycocotools the same figures', async () => {
    const [expected] = JSON.parse(
      await judge('coco_figures.py', join(folder, 'test.json'), join(folder, 'found.json')),
    );
    const got = Object.entries(figures)
      .filter(([name]) => /^(mAP|AP|AR)/.test(name))
      .map(([, value]) => value);
    expect([...got, ...figures.classes.map(({ AP }) => AP)]).toEqual(
      expected.map((value) => expect.closeTo(value, 4)),
    );
  });
});

it("run gives and draws boxes in the picture's own coordinates", async () => {
  const box = [60, 20, 124, 80] as const;
  write('photo.png', await pngOf(painted(128, 112, [{ label: 1, box }], new Random(1))));
  const [{ predictions }] = (await json('run tuned.onnx photo.png --size 64x64 --draw out.png')).pictures;
  expect(predictions[0].name).toBe('green');
  expect(iou(predictions[0].box, box)).toBeGreaterThan(0.6);
  const { data, info } = await sharp(read('out.png')).raw().toBuffer({ resolveWithObject: true });
  const [x, y] = [(predictions[0].box[0] + predictions[0].box[2]) / 2, predictions[0].box[3]].map((value) =>
    Math.floor((value * info.width) / 128),
  );
  expect([...data.subarray((y * info.width + x) * info.channels).subarray(0, 3)]).toEqual(
    [0x60, 0xa5, 0xfa].map((value) => expect.closeTo(value, -2)),
  );
  expect((await json('run tuned.onnx photo.png --threshold 1')).pictures[0].predictions).toEqual([]);
});

it('names an unknown category before it trains', async () => {
  write('other.json', `${read('val.json')}`.replace('"green"', '"grün"'));
  expect(await refusal('train retinanet.onnx --data train.json --val other.json -o never.onnx')).toMatch(
    /'other.json' has the class 'grün'/,
  );
});

describe('a run', () => {
  requires('the native build', runtimeInfo().backend === 'native');

  it('is the same after a resume, and on two workers', async () => {
    const flags = '--optimizer sgd --schedule constant --lr 0.001';
    const [alone] = await Promise.all([
      train('alone', `${flags} --steps 6`),
      train('resumed', `${flags} --steps 3`),
    ]);
    const [workers] = await Promise.all([
      train('workers', `${flags} --steps 6 --workers 2`),
      train('resumed', `${flags} --steps 6 --resume`),
    ]);
    const tensorsOf = (name: string) =>
      Object.fromEntries(readCheckpoint(read(`${name}.safetensors`)).tensors);
    expect(tensorsOf('resumed')).toEqual(tensorsOf('alone'));
    expectAllClose(tensorsOf('workers'), tensorsOf('alone'));
    expect(workers.best.value).toBeCloseTo(alone.best.value, 3);
  });
});

it('run draws the boxes of a Caffe SSD, whatever its classes are called', async () => {
  const head = (name: string, outputs: number, bias: number) => `
    layer { name: "${name}" type: "InnerProduct" bottom: "data" top: "${name}" inner_product_param { num_output: ${outputs} bias_filler { value: ${bias} } } }`;
  const net = `input: "data" input_shape { dim: 1 dim: 3 dim: 8 dim: 8 }
    layer { type: "Pooling" bottom: "data" top: "map" pooling_param { global_pooling: true } }
    layer { type: "PriorBox" bottom: "map" bottom: "data" top: "priors" prior_box_param { min_size: 4 } }
    ${head('offsets', 4, 0)} ${head('scores', 2, 0.75)}
    layer { type: "DetectionOutput" bottom: "offsets" bottom: "scores" bottom: "priors" top: "found" detection_output_param { num_classes: 2 } }`;
  write('ssd.onnx', convert(net, { initialize: true, classes: ['background', '<a & "b">'] }).model);
  write('wide.png', await pngOf(painted(40, 20, [], new Random(1))));
  const [{ predictions }] = (await json('run ssd.onnx wide.png --draw ssd.jpg')).pictures;
  expect(predictions).toEqual([{ label: 1, name: '<a & "b">', score: 0.75, box: [10, 5, 30, 15] }]);
  expect(await sharp(read('ssd.jpg')).metadata()).toMatchObject({ format: 'jpeg', width: 520, height: 260 });
});
