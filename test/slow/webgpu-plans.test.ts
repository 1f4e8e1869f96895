// Every family at its real size, on a device with WebGPU's default limits. Nothing is computed.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { requiresPython } from '../support/python.js';
import { exportNetworks, taskOf, type Shapes } from '../support/web/networks.js';
import { expectLeanStep } from '../support/web/steps.js';
import { useLab } from '../support/web/use-lab.js';

const pictures = (count: number, side = 224) => [count, 3, side, side];

/** Each batch is the largest power of two, up to 32, whose activations all fit in 128 MiB. */
const WITHIN_DEFAULTS: Shapes = {
  convnext_tiny: pictures(16),
  crnn: [32, 1, 32, 128],
  densenet121: pictures(32),
  efficientnet_b0: pictures(16),
  efficientnet_v2_s: pictures(8, 384),
  googlenet: pictures(32),
  inception_v3: pictures(16, 299),
  maxvit_t: pictures(8),
  mnasnet1_0: pictures(32),
  mobilenet_v2: pictures(16),
  mobilenet_v3_large: pictures(32),
  regnet_y_400mf: pictures(32),
  resnet18: pictures(32),
  resnet50: pictures(32),
  resnext50_32x4d: pictures(32),
  retinanet: pictures(2, 512),
  shufflenet_v2_x1_0: pictures(32),
  squeezenet1_1: pictures(32),
  swin_t: pictures(16),
  swin_v2_t: pictures(16, 256),
  'u-net': pictures(4, 256),
  vit_b_32: pictures(32),
};

/** Their first fully connected layer alone is over 128 MiB. */
const WITH_LARGE_WEIGHTS: Shapes = { alexnet: pictures(32), vgg11_bn: pictures(8) };

/** The most dispatches, where there is a target. */
const MOST_DISPATCHES = { resnet18: 270, resnet50: 640, mobilenet_v2: 640, retinanet: 660 };

describe('a step at its real size', () => {
  const folder = mkdtempSync(join(tmpdir(), 'dragon-onnx-families-'));
  if (requiresPython('torch', 'torchvision'))
    beforeAll(async () => void (await exportNetworks(folder, { ...WITHIN_DEFAULTS, ...WITH_LARGE_WEIGHTS })));
  afterAll(() => rmSync(folder, { recursive: true }));
  const { inPage } = useLab({ files: folder, dry: true });

  async function plan(name: string, dims: number[], hasDefaultLimits: boolean) {
    return inPage(
      async (lab, { name, loss, batch, hasDefaultLimits }) => {
        lab.useDefaultLimits(hasDefaultLimits);
        const optimizer = { type: 'adamw', clipGlobalNorm: 10 } as const;
        const trainer = await lab.Trainer.create(`/files/${name}.onnx`, {
          device: 'webgpu',
          loss,
          optimizer,
        });
        const feeds = lab.makeBatch(batch);
        await trainer.step(feeds);
        const { activity } = await lab.metered(() => trainer.step(feeds));
        await trainer.release();
        return activity;
      },
      { name, ...taskOf(name, dims), hasDefaultLimits },
    );
  }

  it.each(Object.entries(WITHIN_DEFAULTS))('%s is planned within the default limits', async (name, dims) => {
    const activity = await plan(name, dims, true);
    expectLeanStep(activity);
    expect(activity.createdPipelines).toBe(0);
    expect(activity.dispatches.length).toBeLessThanOrEqual(MOST_DISPATCHES[name] ?? Infinity);
  });

  it.each(Object.entries(WITH_LARGE_WEIGHTS))(
    "%s is planned within the adapter's limits",
    async (name, dims) => {
      expectLeanStep(await plan(name, dims, false));
    },
  );
});
