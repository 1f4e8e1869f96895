// Segmentation, several labels and class weights, from files to results.
import sharp from 'sharp';
import { beforeAll, describe, expect, it } from 'vitest';
import { useCli } from '../support/cli.js';
import { pngOf } from '../support/pictures.js';
import {
  colorModel,
  crossEntropy,
  flat,
  maskFrom,
  pictureFrom,
  pixelModel,
  sigmoid,
} from '../training/tasks/support.js';

const { cli, json, refusal, read, write } = useCli();
const [RIGHT, WRONG] = [crossEntropy([1, 0, 0], 0), crossEntropy([1, 0, 0], 1)];

describe('images/ beside masks/', () => {
  let trained;
  beforeAll(async () => {
    const { width, height, data } = await maskFrom(['0112', '0.12']).read();
    write('pixels.onnx', pixelModel());
    write('set/images/a.png', await pngOf(pictureFrom(['0122', '0112'])));
    write(
      'set/masks/a.png',
      await sharp(data, { raw: { width, height, channels: 1 } })
        .toColourspace('b-w')
        .png()
        .toBuffer(),
    );
    const loss = 'SparseSoftmaxCrossEntropy:classWeights=[1,9,2]';
    trained = await json(
      `train pixels.onnx --data set --size 2x4 --steps 1 --lr 0 --loss ${loss} -o made/here/tuned.onnx`,
    );
  });

  it('are trained on and scored by the same weighted loss', async () => {
    const loss = expect.closeTo((24 * RIGHT + 9 * WRONG) / 33, 5);
    expect(trained.loss).toEqual(loss);
    expect(await json('eval made/here/tuned.onnx --data set')).toMatchObject({
      loss,
      mIoU: expect.closeTo(7 / 9),
      pixelAccuracy: 6 / 7,
    });
  });

  it('are predicted, and drawn in a colour for each class but the background', async () => {
    const { stdout } = await cli('run made/here/tuned.onnx set/images/a.png --draw overlay.png');
    expect(stdout).toContain('1 (37.5% of the pixels), 2 (37.5% of the pixels), 0 (25.0% of the pixels)');
    const { data, info } = await sharp(read('overlay.png')).raw().toBuffer({ resolveWithObject: true });
    const colorAt = (column: number) => [
      ...data.subarray((200 * info.width + 128 * column + 64) * info.channels).subarray(0, 3),
    ];
    // Red as it was, green mixed with #60a5fa, and blue with #fbbf24.
    expect([0, 1, 3].map(colorAt)).toEqual(
      [
        [255, 0, 0],
        [48, 210, 125],
        [125, 95, 145],
      ].map((color) => color.map((level) => expect.closeTo(level, -0.5))),
    );
  });

  it('are not drawn by a model that may as well give a picture', async () =>
    expect(await refusal('run pixels.onnx set/images/a.png --draw never.png')).toMatch(/--task/));
});

it('a CSV of labels gives a probability for each', async () => {
  write('colors.onnx', colorModel());
  write('tags/yellow.png', await pngOf(flat(255, 255, 0)));
  write('tags/blue.png', await pngOf(flat(0, 0, 255)));
  write('tags/labels.csv', 'file,labels\nyellow.png,a;b\nblue.png,c\n');
  const { best } = await json(
    'train colors.onnx --data tags/labels.csv --val tags/labels.csv --lr 0 -o tags.onnx',
  );
  expect(best).toMatchObject({ metric: 'mAP', value: 1 });
  expect((await json('run tags.onnx tags/yellow.png --threshold 0.5')).pictures[0].predictions).toEqual(
    [1, 1, 0].map((logit, label) => ({
      label,
      name: 'abc'[label],
      score: expect.closeTo(sigmoid(logit), 5),
    })),
  );
});
