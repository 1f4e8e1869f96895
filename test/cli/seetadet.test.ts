import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { forEachPixel, pixelCount, spansOf } from '../../data/masks/run-lengths.js';
import { openPicture } from '../../data/pictures/node-picture.js';
import { writeNpz } from '../../graph/files/npz.js';
import { useCli } from '../support/cli.js';
import { judge, requiresPython } from '../support/python.js';
import { clipped, expectRecorded, seetaDetCase } from '../support/seetadet.js';
import { stepLosses } from '../training/tasks/support.js';

const { cli, json, refusal, write, read, folder } = useCli();
const recorded = seetaDetCase('mask-rcnn-resnet18');

beforeAll(async () => {
  write('config.yml', recorded.config);
  write('model.npz', writeNpz(new Map(Object.entries(recorded.weights()))));
  for (const { file } of recorded.pictures) write(file, recorded.read(file));
  expect((await json('convert config.yml --weights model.npz -o detector.onnx')).format).toBe('SeetaDet');
});

it('runs a Mask R-CNN down to its masks, and draws them', async () => {
  const { pictures } = await json('run detector.onnx a.png --threshold 0');
  await expectRecorded(recorded, 0, pictures[0].predictions);

  expect((await cli('run detector.onnx a.png --top 1 --draw out.png')).status).toBe(0);
  const [own, drawn] = [
    await recorded.pictures[0].picture.read(),
    await openPicture(join(folder, 'out.png')).read(),
  ];
  const zoom = drawn.width / own.width;
  const changed: boolean[] = [];
  forEachPixel(pictures[0].predictions[0].mask, (at) => {
    const place = zoom * (Math.floor(at / own.width) * drawn.width + (at % own.width));
    changed.push([0, 1, 2].some((channel) => drawn.data[3 * place + channel] !== own.data[3 * at + channel]));
  });
  expect(new Set(changed)).toEqual(new Set([true]));
});

it("refuses another config's checkpoint", async () => {
  write('other.yml', seetaDetCase('retinanet-resnet18').config);
  expect(await refusal('convert other.yml --weights model.npz -o other.onnx')).toMatch(
    /'other.yml'.*does not fit[^]*Spare[^]*'rpn_head\./,
  );
});

it('trains a Mask R-CNN from its outlines, as a program does', async () => {
  write('train.png', recorded.read('train.png'));
  write('annotations.json', recorded.read('annotations.json'));
  const { loss } = await json(
    'train detector.onnx --data annotations.json --steps 1 --no-augment -o tuned.onnx',
  );
  const data = await recorded.trainingData();
  const [losses] = await stepLosses(recorded.convert().model, { data }, { steps: 1, augment: false });
  expect(loss).toBeCloseTo(
    Object.values(losses).reduce((a, b) => a + b),
    4,
  );
  expect(losses.mask_loss).toBeGreaterThan(1);
});

describe('eval', () => {
  requiresPython('pycocotools');

  it("gives pycocotools' figures for boxes and for masks", async () => {
    const images = await Promise.all(
      recorded.pictures.map(async ({ file, picture }, id) => ({
        id,
        file_name: file,
        ...(await picture.size()),
      })),
    );
    // The objects are some of the detections: as their masks, as pentagons in their boxes, or as crowds.
    const annotations = images.flatMap((image) =>
      clipped(recorded.pictures[image.id].detections, image).flatMap(
        ({ label, box: [x1, y1, x2, y2], mask }, i) => {
          const pentagon = [[x1, y1, (x1 + x2) / 2, y1 + 3, x2, y1, x2, y2, x1, y2]];
          return i % 4 === 2
            ? []
            : {
                id: 100 * image.id + i + 1,
                image_id: image.id,
                category_id: 2 * label + 1,
                bbox: [x1 + (i % 5), y1, x2 - x1, y2 - y1],
                area: pixelCount(spansOf(mask!)),
                iscrowd: Number(i % 12 === 4),
                segmentation: i % 2 ? pentagon : mask,
              };
        },
      ),
    );
    const categories = ['kite', 'boat', 'lamp'].map((name, label) => ({ id: 2 * label + 1, name }));
    const truth = write('truth.json', JSON.stringify({ info: {}, images, annotations, categories }));
    const got = await json('eval detector.onnx --data truth.json --detections found.json');
    expect(JSON.parse(read('found.json').toString())).toHaveLength(18 + 34);
    const [boxes, masks]: number[][] = JSON.parse(
      await judge('coco_figures.py', truth, join(folder, 'found.json')),
    );
    const figures = (names: RegExp, byClass: string) => [
      ...Object.keys(got)
        .filter((name) => names.test(name))
        .map((name) => got[name]),
      ...got.classes.map((own: Record<string, number>) => own[byClass]),
    ];
    expect(figures(/^(mAP|A[PR])/, 'AP')).toEqual(boxes.map((value) => expect.closeTo(value, 6)));
    expect(figures(/^mask/, 'maskAP')).toEqual(masks.map((value) => expect.closeTo(value, 6)));
    expect(got.maskAP).toBeGreaterThan(0.1);
    expect(got.maskAP).toBeLessThan(0.9);
  });
});
