// Real networks at small sizes in Chromium, against the CPU. DRAGON_ONNX_FULL_ZOO=1 takes every family.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { tensorOf } from '../../graph/tensor/tensor.js';
import { Trainer } from '../../node.js';
import { convertCase, loadCases } from '../support/cases.js';
import { expectAllClose, expectClose } from '../support/compare.js';
import { requiresPython } from '../support/python.js';
import { exportNetworks, taskOf, type Shapes } from '../support/web/networks.js';
import { makeBatch } from '../support/web/page/batches.js';
import { expectLeanStep } from '../support/web/steps.js';
import { useLab } from '../support/web/use-lab.js';
import { descentsBetween, OPTIONS } from '../training/step/fusions/compare.js';

const pictures = (side: number, count = 4) => [count, 3, side, side];

const FEW: Shapes = {
  crnn: [2, 1, 32, 32],
  mobilenet_v3_small: pictures(64),
  resnet18: pictures(64),
  'u-net': pictures(16, 2),
};

const OTHERS: Shapes = {
  alexnet: pictures(224, 1),
  convnext_tiny: pictures(32, 2),
  densenet121: pictures(64, 2),
  efficientnet_b0: pictures(64),
  efficientnet_v2_s: pictures(64),
  googlenet: pictures(64),
  inception_v3: pictures(107, 2),
  maxvit_t: pictures(224, 1),
  mnasnet0_5: pictures(64),
  mobilenet_v2: pictures(64),
  regnet_y_400mf: pictures(64),
  resnext50_32x4d: pictures(64),
  retinanet: pictures(64, 1),
  shufflenet_v2_x1_0: pictures(64),
  squeezenet1_1: pictures(64, 2),
  swin_t: pictures(32, 2),
  swin_v2_t: pictures(32, 2),
  vgg11_bn: pictures(224, 1),
  vit_b_32: pictures(64, 2),
};

const scalars = (values: number[]) => tensorOf('float32', [values.length], values);

describe("PyTorch's networks", () => {
  const shapes = process.env.DRAGON_ONNX_FULL_ZOO ? { ...FEW, ...OTHERS } : FEW;
  const folder = mkdtempSync(join(tmpdir(), 'dragon-onnx-families-'));
  if (requiresPython('torch', 'torchvision'))
    beforeAll(async () => void (await exportNetworks(folder, shapes)));
  afterAll(() => rmSync(folder, { recursive: true }));
  const { inPage } = useLab({ keepDevice: true, files: folder });

  /**
   * The weights stay in the page, which is too slow to hand them out. For each tensor, it gives the length of the
   * step's change, and that change along one fixed direction.
   */
  function summarize(before: Record<string, { data }>, after: Record<string, { data }>): number[][] {
    return Object.keys(before).map((name) => {
      const [old, now] = [before[name].data, after[name].data];
      let [squares, along] = [0, 0];
      for (let i = 0; i < old.length; i++) {
        const change = Number(now[i]) - Number(old[i]);
        squares += change * change;
        along += change * Math.sin(i);
      }
      return [Math.sqrt(squares), along];
    });
  }

  it.each(Object.entries(shapes))("%s takes the CPU's step", async (name, dims) => {
    const { loss, batch } = taskOf(name, dims);
    const options = { loss, optimizer: OPTIONS.optimizer };
    const got = await inPage(
      async (lab, { name, batch, options, summary }) => {
        const { before, after, ...rest } = await lab.trainOn(
          `/files/${name}.onnx`,
          [lab.makeBatch(batch)],
          options,
        );
        return { ...rest, changes: new Function(`return ${summary}`)()(before, after) as number[][] };
      },
      { name, batch, options, summary: summarize.toString() },
    );
    const trainer = await Trainer.create(readFileSync(join(folder, `${name}.onnx`)), options);
    const before = await trainer.parameters();
    const step = await trainer.step(makeBatch(batch));
    const changes = summarize(before, await trainer.parameters());
    await trainer.release();

    expectClose(scalars(got.losses), scalars([step.loss]), 'loss');
    // A bias before a batch norm has no gradient but rounding, so no tensor counts as shorter than this.
    const floor = 1e-3 * Math.max(...changes.map(([length]) => length));
    const errors = changes.map(
      (own, i) =>
        Math.max(...own.map((value, k) => Math.abs(value - got.changes[i][k]))) / Math.max(own[0], floor),
    );
    // As between any two float32 runs, a Relu whose input rounds the other way moves the gradients before it.
    expect(Math.max(...errors)).toBeLessThan(0.03);
    expectLeanStep(got.activity);
  });
});

describe("SeetaDet's training cases", () => {
  const { inPage } = useLab({ keepDevice: true });
  const cases = loadCases('dragon-models').filter(({ name }) => name.endsWith('-train'));

  it.each(cases)("$name gives Dragon's gradients", async (recorded) => {
    const { model } = convertCase(recorded, { inputs: recorded.inputTypes });
    const options = {
      loss: recorded.loss!,
      wrt: Object.keys(recorded.gradients!),
      optimizer: OPTIONS.optimizer,
    };
    const { weights, before, after, activity } = await inPage(
      (lab, { model, inputs, options }) => lab.trainOn(model, [inputs], options),
      { model, inputs: recorded.inputs, options },
    );
    const expected = { ...recorded.gradients, ...recorded.state };
    expectAllClose(descentsBetween(weights, before, after), expected, recorded.tolerance);
    expectLeanStep(activity);
  });
});
