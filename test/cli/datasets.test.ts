import sharp from 'sharp';
import { beforeAll, expect, it } from 'vitest';
import { convertCase, loadCase } from '../support/cases.js';
import { useCli } from '../support/cli.js';
import { grey, LAYOUTS, writeLayout } from '../data/formats/layouts.js';

const { folder, cli, json, read, refusal, write } = useCli();
const SAME_BOXES = { voc: 'Pascal VOC', yolo: "Roboflow's YOLO, with polygons", coco: "COCO's own" };

beforeAll(() => {
  write('start.onnx', convertCase(loadCase('dragon-models/seetadet-retinanet-graph')).model);
  for (const [root, name] of Object.entries(SAME_BOXES))
    writeLayout(`${folder}/${root}`, LAYOUTS.find((each) => each.name === name)!.layout);
});

it('train reports a root, and takes both of its splits; the same boxes give the same metrics', async () => {
  const { stderr, validations } = await json(
    'train start.onnx --data voc -o tuned.onnx --steps 30 --batch-size 2 --lr 0.003 --no-flip --threads 1',
  );
  expect(stderr).toMatch(
    /^voc: Pascal VOC, 2 classes\n {2}split +train +val\n {2}pictures +2 +1\n {2}objects +3 +1\n {4}cat +1 +1\n {4}dog +2 +0\n/,
  );
  expect(validations.length).toBeGreaterThan(0);
  const figures = [];
  for (const data of ['voc', 'yolo/data.yaml', 'coco'])
    figures.push({ ...(await json(`eval tuned.onnx --data ${data} --split train --threads 1`)), stderr: '' });
  expect(figures).toEqual([figures[0], figures[0], figures[0]]);
  expect([figures[0].samples, figures[0].AP50 > 0]).toEqual([2, true]);
  expect((await json('eval tuned.onnx --data yolo --threads 1')).samples).toBe(1);
});

it('train names the broken files of both splits before its first step', async () => {
  writeLayout(`${folder}/broken`, {
    'train/a/1.png': grey(1),
    'train/b/1.png': 'x',
    'train/b/2.png': grey(2),
    'val/a/1.jpg': '',
  });
  expect(await refusal('train start.onnx --data broken -o broken.onnx')).toMatch(
    /2 faults:\n.*'broken\/train\/b\/1.png'.*\n.*'broken\/val\/a\/1.jpg'/,
  );
});

it('inspect gives the report alone, and draws a sheet', async () => {
  const { stdout } = await cli('inspect yolo --split valid --draw out/sheet.png');
  expect(stdout).toMatch(/^yolo: YOLO, 2 classes\n {2}split +val\n[^]*Wrote out\/sheet.png/);
  // The polygon's corner at 21, 3 of 30 x 20 pixels is tinted, and the box's opposite corner is not.
  const { data, info } = await sharp(read('out/sheet.png'))
    .removeAlpha()
    .raw()
    .toBuffer({ resolveWithObject: true });
  const colorAt = (x: number, y: number) => [
    ...data.subarray(3 * ((8 + y) * info.width + 8 + x)).subarray(0, 3),
  ];
  expect([info.width, colorAt(250, 60), colorAt(145, 165)]).toEqual([400, [38, 112, 65], [3, 3, 3]]);
  expect(await refusal('inspect yolo --draw yolo/train/images/a.png')).toMatch(/one of the files being read/);
});

it('run names a picture in a format that is not read', async () => {
  write('a.heic', Buffer.from('\0\0\0\x18ftypheic\0\0\0\0mif1heic', 'latin1'));
  expect(await refusal('run start.onnx a.heic')).toMatch(/its format is HEIC. Save it as JPEG/);
});
