// Whole segmentation networks, as torchvision exports them and as Caffe's model zoo has them.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { readModel } from '../../graph/onnx/read.js';
import { convert } from '../../index.js';
import { openDataset } from '../../node.js';
import { temporaryFolder } from '../custom-ops/node/helpers.js';
import { PUBLIC_MODELS } from '../support/cases.js';
import { judge, requiresPython } from '../support/python.js';
import { requiresPublicModels } from '../support/requires.js';
import { numbers, withTrainer } from '../training/models.js';
import { blockMasks, withPredictor } from '../training/tasks/support.js';

const [data, unseen] = [blockMasks(64, 1), blockMasks(8, 2)];

describe("torchvision's DeepLabV3", () => {
  const [folder, canExport] = [temporaryFolder(), requiresPython('torchvision')];
  let expected;
  beforeAll(async () => {
    if (canExport) expected = JSON.parse(await judge('export_deeplab.py', folder));
  });

  it.each([
    ['default', undefined],
    ['traced', { type: 'SoftmaxFocalLoss', negId: -1, alpha: 1 }],
  ] as const)(
    'from the %s exporter scores as in PyTorch, gets both heads fitted, and learns by %j',
    async (name, loss) => {
      const exported = readFileSync(join(folder, `${name}.onnx`));
      const batch = await openDataset(join(folder, 'batch.npz'));
      expect(
        await withPredictor(exported, {}, async (predictor) => [
          predictor.task,
          await predictor.score(batch),
        ]),
      ).toMatchObject([
        'segmentation',
        { loss: expect.closeTo(expected.loss, 4), pixelAccuracy: expect.closeTo(expected.pixelAccuracy, 3) },
      ]);
      const tuned = await withTrainer(
        exported,
        { data, loss, openBatch: true, optimizer: { learningRate: 1e-3 } },
        async (trainer) => {
          await trainer.fit(data, { steps: 100, batchSize: 4 });
          return trainer.export();
        },
      );
      expect(readModel(tuned).graph.outputs.map(({ dims }) => dims![1])).toEqual([3, 3]);
      // Calling everything background gives 0.25. The scores have a sixteenth of the resolution, so edges stay rough.
      expect((await withPredictor(tuned, {}, (predictor) => predictor.score(unseen))).mIoU).toBeGreaterThan(
        0.5,
      );
    },
  );
});

describe('FCN-8s', () => {
  const path = join(PUBLIC_MODELS, 'caffe-zoo/fcn8s/net.prototxt');
  requiresPublicModels(existsSync(path));

  it('is fitted through its three strides, and its scores start to learn', () => {
    // The net's 4,096 features would take gigabytes to train, and have no part in the fitting.
    const net = readFileSync(path, 'utf8').replaceAll('num_output: 4096', 'num_output: 16');
    const options = { data, pictures: { size: [64, 64] }, wrt: [/^score_/] } as const;
    return withTrainer(convert(net, { initialize: true }).model, options, async (trainer) => {
      // Without weights, every score starts at zero.
      expect((await trainer.fit(data, { steps: 1, batchSize: 1 })).loss).toBeCloseTo(Math.log(3), 4);
      const weights = await trainer.parameters();
      expect(
        ['upscore2', 'upscore_pool4', 'upscore8'].map((name) => weights[`${name}/param:0`].dims.slice(0, 2)),
      ).toEqual(Array(3).fill([3, 3]));
      expect(numbers(weights['score_fr/param:1']).map(Math.sign)[0]).toBe(1);
    });
  });
});
